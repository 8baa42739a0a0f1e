//! Redis with late messages and, to show what it is for, without the fence.

use std::time::{Duration, Instant};

use cachekit::backend::{
    Acquired, Backend, Channel, Ended, Leases, RedisBackend, Reply, Scan, Stamped, Stored,
    Subscription, Token,
};

pub struct Tampered {
    pub redis: RedisBackend,
    pub lag: Duration,
    pub fenced: bool,
}

impl Backend for Tampered {
    fn get<'a>(&'a self, key: &'a str) -> Reply<'a, Option<Stored>> {
        self.redis.get(key)
    }

    fn set<'a>(&'a self, key: &'a str, bytes: &'a [u8], ttl: Option<Duration>) -> Reply<'a, ()> {
        self.redis.set(key, bytes, ttl)
    }

    fn delete<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        self.redis.delete(key)
    }

    fn exists<'a>(&'a self, key: &'a str) -> Reply<'a, bool> {
        self.redis.exists(key)
    }

    fn get_stamped<'a>(&'a self, key: &'a str, stamps: &'a [&'a str]) -> Reply<'a, Stamped> {
        self.redis.get_stamped(key, stamps)
    }

    fn keep_stamps<'a>(&'a self, stamps: &'a [&'a str], life: Duration) -> Reply<'a, Vec<Token>> {
        self.redis.keep_stamps(stamps, life)
    }

    fn leases(&self) -> Option<&dyn Leases> {
        Some(self)
    }

    fn scanner(&self) -> Option<&dyn Scan> {
        self.redis.scanner()
    }

    fn channel(&self) -> Option<&dyn Channel> {
        Some(self)
    }
}

impl Leases for Tampered {
    fn acquire<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, Acquired> {
        self.redis.acquire(key, token, length)
    }

    fn renew<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, bool> {
        self.redis.renew(key, token, length)
    }

    fn commit<'a>(
        &'a self,
        key: &'a str,
        token: Token,
        bytes: &'a [u8],
        ttl: Option<Duration>,
    ) -> Reply<'a, Ended> {
        if self.fenced {
            return self.redis.commit(key, token, bytes, ttl);
        }
        Box::pin(async move {
            self.redis.set(key, bytes, ttl).await?;
            Ok(Ended { held: true, awaited: true })
        })
    }

    fn release<'a>(&'a self, key: &'a str, token: Token) -> Reply<'a, Ended> {
        self.redis.release(key, token)
    }
}

impl Channel for Tampered {
    fn publish<'a>(&'a self, topic: &'a str, message: &'a [u8]) -> Reply<'a, ()> {
        self.redis.publish(topic, message)
    }

    fn subscribe<'a>(&'a self, topic: &'a str) -> Reply<'a, Box<dyn Subscription>> {
        Box::pin(async move {
            let prompt = self.redis.subscribe(topic).await?;
            Ok(Box::new(Lagging { prompt, lag: self.lag, next_stall: Instant::now() }) as _)
        })
    }
}

/// Stalls and catches up in turn. A delay for each message would add up without bound.
struct Lagging {
    prompt: Box<dyn Subscription>,
    lag: Duration,
    next_stall: Instant,
}

impl Subscription for Lagging {
    fn next(&mut self) -> Reply<'_, Vec<u8>> {
        Box::pin(async move {
            let message = self.prompt.next().await?;
            if Instant::now() >= self.next_stall {
                tokio::time::sleep(self.lag).await;
                self.next_stall = Instant::now() + self.lag / 4;
            }
            Ok(message)
        })
    }
}
