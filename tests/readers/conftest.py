import os
import uuid
from pathlib import Path

import pytest


class Archive:
    """A new bucket, which notes the requests that ecogscale makes of it."""

    def __init__(self, client):
        self.client, self.name, self.requests = client, uuid.uuid4().hex, []
        self.url = f"s3://{self.name}"
        client.create_bucket(Bucket=self.name)

    def upload(self, folder, prefix="bids", **options):
        for file in Path(folder).rglob("*"):
            if file.is_file():
                key = f"{prefix}/{file.relative_to(folder).as_posix()}"
                self.client.put_object(Bucket=self.name, Key=key, Body=file.read_bytes(), **options)
        return f"{self.url}/{prefix}"

    def take_requests(self):
        """Each operation and its key since the last call. What follows is asked as a new process would."""
        from ecogscale.readers.remote.streams import _block

        _block.cache_clear()
        taken, self.requests = self.requests, []
        return taken


@pytest.fixture(scope="session")
def _boto(s3):
    import boto3

    return boto3.client("s3", endpoint_url=os.environ["AWS_ENDPOINT_URL"])


@pytest.fixture
def archive(_boto, monkeypatch):
    from aiobotocore.client import AioBaseClient

    bucket, call = Archive(_boto), AioBaseClient._make_api_call

    async def noting(client, operation, arguments):
        if arguments.get("Bucket") == bucket.name:
            bucket.requests.append((operation, arguments.get("Key", "")))
        return await call(client, operation, arguments)

    monkeypatch.setattr(AioBaseClient, "_make_api_call", noting)
    return bucket
