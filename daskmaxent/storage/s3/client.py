"""s3fs's file system, changed so that it makes fewer requests and outlasts a restart of the store.

Any request of ours can be repeated, since an object is written whole or in numbered parts.
"""

import asyncio
import functools
import math
import time
from typing import Any

from fsspec.asyn import AsyncFileSystem, sync_wrapper

from daskmaxent.storage.s3.outage import Patience, StoreDownError

_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_PASSING_CODES = ("RequestTimeout", "BadDigest")
_SLOWEST_UPLOAD_BYTES_PER_SECOND = 20_000


def open_s3(url: str, **options: Any) -> tuple[Any, str]:
    """Return the file system of a URL, and the path within it."""
    cls = client_class()
    return cls(**cls._get_kwargs_from_urls(url), **options), cls._strip_protocol(url)


@functools.cache
def client_class() -> Any:
    from s3fs import S3FileSystem

    return type("S3Client", (_Changes, S3FileSystem), {})


def _may_pass(error: BaseException) -> bool:
    """Return whether the same request may succeed later."""
    from botocore import exceptions

    if isinstance(error.__cause__, exceptions.ClientError):  # s3fs has made an OSError of it.
        response = error.__cause__.response
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        return status in _PASSING_STATUSES or response["Error"].get("Code") in _PASSING_CODES
    lost = (exceptions.ConnectionError, exceptions.HTTPClientError, ConnectionError, TimeoutError)
    return isinstance(error, lost) and not isinstance(error, exceptions.SSLError)


class _Changes(AsyncFileSystem):
    patience = Patience()
    # s3fs's and botocore's tries multiply, so that with their defaults a frozen store holds one
    # read for half an hour. The second try that is left restarts a download that broke off.
    retries = 2

    def __init__(self, **options: Any) -> None:
        # To read in parallel, s3fs would first ask for each object's size: twice the requests.
        super().__init__(**{"max_concurrency": 1} | options)
        self.config_kwargs: dict[str, Any] = {"retries": {"max_attempts": 0}} | self.config_kwargs

    async def _call_s3(self, method: str, *args: Any, **arguments: Any) -> Any:
        """s3fs makes every request through this."""
        self.patience.raise_if_just_given_up()
        seconds = self._upload_seconds(arguments.get("Body"))
        failed_at = None
        while True:
            try:
                async with asyncio.timeout(seconds):
                    response = await super()._call_s3(method, *args, **arguments)
            except Exception as error:
                if not _may_pass(error):
                    if isinstance(error, FileNotFoundError):
                        self.patience.note_answer()
                    raise
                failed_at = failed_at or time.monotonic()
                await asyncio.sleep(self.patience.pause_after(error, time.monotonic() - failed_at))
            else:
                self.patience.note_answer()
                return response

    call_s3 = sync_wrapper(_call_s3)

    def _upload_seconds(self, body: bytes | None) -> float | None:
        """The client's own timeout starts only once the store has taken the body."""
        if not body:
            return None
        answer_seconds: float = self._prepare_config_kwargs()["read_timeout"] or math.inf
        return 2 * answer_seconds + len(body) / _SLOWEST_UPLOAD_BYTES_PER_SECOND

    def remove_all(self, path: str) -> None:
        """Remove an object or a folder, with two requests for each thousand objects."""
        bucket, key, _ = self.split_path(path)
        query = {"Bucket": bucket, "Prefix": key and f"{key.rstrip('/')}/", **self.req_kw}
        while True:
            page = self.call_s3("list_objects_v2", **query)
            self._remove_objects(bucket, [entry["Key"] for entry in page.get("Contents", ())])
            if not page.get("IsTruncated"):
                break
            query["ContinuationToken"] = page["NextContinuationToken"]
        if key and not page.get("Contents"):
            self._remove_objects(bucket, [key])

    def _remove_objects(self, bucket: str, keys: list[str]) -> None:
        if len(keys) > 1:
            batch = {"Objects": [{"Key": key} for key in keys], "Quiet": True}
            try:
                self.call_s3("delete_objects", Bucket=bucket, Delete=batch)
                return
            except StoreDownError:
                raise
            except OSError:  # Some stores lack this request, or refuse its checksum.
                pass
        for key in keys:
            self.call_s3("delete_object", Bucket=bucket, Key=key)
