"""Reading the top level of a Protocol Buffers message, which spares a dependency on protobuf."""

_VARINT, _LENGTH_PREFIXED = 0, 2
_FIXED_SIZES = {1: 8, 5: 4}


def read_fields(message: bytes) -> dict[int, int | bytes]:
    """Return the last value of each field, by its number. Raise `ValueError` if it is malformed."""
    fields: dict[int, int | bytes] = {}
    at = 0
    while at < len(message):
        key, at = _read_varint(message, at)
        number, wire_type = divmod(key, 8)
        if wire_type == _VARINT:
            fields[number], at = _read_varint(message, at)
            continue
        if wire_type == _LENGTH_PREFIXED:
            size, at = _read_varint(message, at)
        elif wire_type in _FIXED_SIZES:
            size = _FIXED_SIZES[wire_type]
        else:
            raise ValueError("it has a field of no known type")
        if at + size > len(message):
            raise ValueError("it is cut short")
        fields[number] = message[at : at + size]
        at += size
    return fields


def _read_varint(message: bytes, start: int) -> tuple[int, int]:
    """Return the number, and where it ends."""
    value = 0
    for index, byte in enumerate(message[start : start + 10]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, start + index + 1
    raise ValueError("it is cut short")
