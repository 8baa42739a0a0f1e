"""The Python side of python.rs. Usage: peer.py URL (call | invalidate) NUMBER"""

import sys
from datetime import date, datetime, timedelta, timezone
from typing import Any
from uuid import UUID

from cachekit import cache
from cachekit.backends.redis import RedisBackend

URL, ACTION, NUMBER = sys.argv[1:]
CUSTOMER = UUID("0F8FAD5B-D9CB-469F-A165-70867728950E")
PLACED = datetime(2031, 5, 6, 7, 8, 9, 250_001, timezone(timedelta(hours=2)))
FOUNDED = datetime(1931, 2, 3, 4, 5, 6, 700_000, timezone.utc)
ORDER = {
    "customer": str(CUSTOMER),
    "placed": PLACED,
    "due": date(2031, 6, 1),
    "total": 12.0,
    "lines": [["tea", -3], ["crème", 70_000]],
    "state": "Open",
    "note": None,
    "seal": b"\x00\xff",
}


@cache(interop="order", namespace="shop", ttl=600, backend=RedisBackend(URL))
def order(
    number: int,
    customer: UUID,
    times: tuple[datetime, datetime, datetime],
    labels: set[str],
    query: dict[str, Any],
) -> tuple[str, dict[str, Any], datetime]:
    return "python", ORDER, PLACED


@cache(interop="clock", namespace="shop", backend=RedisBackend(URL))
def clock(number: int) -> tuple[str, datetime]:
    return "python", PLACED


def main() -> None:
    query = {"weight": 2.0, "cursor": b"\x01\x02", "after": None}
    arguments = (int(NUMBER), CUSTOMER, (PLACED, FOUNDED, PLACED), {"z", "aa"}, query)
    if ACTION == "invalidate":
        order.invalidate_cache(*arguments)
        return
    author, content, placed = order(*arguments)
    assert (content, placed) == (ORDER, PLACED), content
    clock_author, now = clock(int(NUMBER))
    assert now == PLACED, now
    print(author, clock_author)


if __name__ == "__main__":
    main()
