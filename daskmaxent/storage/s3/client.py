"""s3fs's file system, changed so that it makes fewer requests."""

import functools
from typing import Any

from fsspec.asyn import AsyncFileSystem, sync


def open_s3(url: str, **options: Any) -> tuple[Any, str]:
    """Return the file system of a URL, and the path within it."""
    cls = client_class()
    return cls(**cls._get_kwargs_from_urls(url), **options), cls._strip_protocol(url)


@functools.cache
def client_class() -> Any:
    from s3fs import S3FileSystem

    return type("S3Client", (_Changes, S3FileSystem), {})


class _Changes(AsyncFileSystem):
    def __init__(self, **options: Any) -> None:
        # To read in parallel, s3fs would first ask for each object's size: twice the requests.
        super().__init__(**{"max_concurrency": 1} | options)

    def remove_all(self, path: str) -> None:
        """Remove an object or a folder, with two requests for each thousand objects."""
        bucket, key, _ = self.split_path(path)
        query = {"Bucket": bucket, "Prefix": key and f"{key.rstrip('/')}/", **self.req_kw}
        while True:
            page = self._request("list_objects_v2", **query)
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
                self._request("delete_objects", Bucket=bucket, Delete=batch)
                return
            except OSError:  # Some stores lack this request, or refuse its checksum.
                pass
        for key in keys:
            self._request("delete_object", Bucket=bucket, Key=key)

    def _request(self, name: str, **arguments: Any) -> Any:
        return sync(self.loop, self._call_s3, name, **arguments)
