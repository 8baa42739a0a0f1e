"""Uses a gateway through redis-py and urllib, with their default settings."""

import ssl
import sys
import urllib.request

import redis


def use_redis(client: redis.Redis) -> None:
    client.delete("n", "h")
    assert client.ping() and client.info()["redis_mode"] == "standalone"
    assert client.set("a", b"\xff", ex=1000) and client.get("a") == b"\xff"
    assert client.set("a", 1, nx=True) is None and 0 < client.ttl("a") <= 1000
    assert client.incr("n") == 1 and client.incr("n", 5) == 6
    assert client.hset("h", mapping={"x": 1, "y": "é"}) == 2
    assert client.hgetall("h") == {b"x": b"1", b"y": "é".encode()}
    assert client.mset({f"k{n}": n for n in range(50)}) and client.mget("k1", "no") == [b"1", None]
    assert len(set(client.scan_iter("k*"))) == 50
    pipeline = client.pipeline(transaction=False)
    assert pipeline.get("k7").exists("k7").expire("k7", 1000).execute() == [b"7", 1, True]
    try:
        client.lpush("list", 1)
    except redis.ResponseError as error:
        assert "unknown command" in str(error)
    else:
        raise AssertionError("LPUSH was taken")


def main(resp: str, http: str, key: str, authority: str = "") -> None:
    secure = "s" if authority else ""
    tls = {"ssl_ca_certs": authority} if authority else {}
    for protocol in [{}, {"protocol": 2}, {"protocol": 3}]:
        use_redis(redis.Redis.from_url(f"redis{secure}://:{key}@{resp}", **tls, **protocol))
    context = ssl.create_default_context(cafile=authority or None)
    # The tests' certificates leave out some optional fields.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    url = f"http{secure}://{http}/api/v1/cache/default/n"
    request = urllib.request.Request(url, headers={"Authorization": f"Bearer {key}"})
    assert urllib.request.urlopen(request, context=context).read() == b"6"


main(*sys.argv[1:])
