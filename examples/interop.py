"""The Python side of interop.rs: pip install cachekit; REDIS_URL=... python examples/interop.py"""

import os
from typing import Any

from cachekit import cache
from cachekit.backends.redis import RedisBackend


@cache(interop="get_user", namespace="users", ttl=60, backend=RedisBackend(os.environ["REDIS_URL"]))
def get_user(user_id: int) -> dict[str, Any]:
    return {"name": f"user {user_id}", "loaded_by": "Python"}


if __name__ == "__main__":
    for user_id in (2, 3):
        print(get_user(user_id))
