//! What happens in a cache, for a [`Receiver`] in this process or a [`Sink`] outside it.
//!
//! ```
//! use cachekit::{Cache, events::{Kind, Route}};
//!
//! let cache = Cache::builder().build()?;
//! let events = cache.subscribe(Route::all().namespace("users"))?;
//! cache.blocking().namespace("users").set("ada", &36)?;
//!
//! let event = events.try_recv().unwrap();
//! assert_eq!((event.kind, event.key.as_deref()), (Kind::Inserted, Some("ada")));
//! # Ok::<(), cachekit::Error>(())
//! ```

pub(crate) mod delivery;
pub(crate) mod event;
mod expiry;
pub(crate) mod hub;
mod json;
mod ledger;
mod queue;
mod receiver;
pub(crate) mod removal;
pub(crate) mod route;
mod sinks;

#[cfg(feature = "rabbitmq")]
pub use self::sinks::rabbitmq::RabbitMq;
#[cfg(feature = "redis")]
pub use self::sinks::redis::RedisStream;
pub use self::{
    delivery::{Sink, SinkHealth},
    event::{Event, Fault, Kind, Payload, Scope},
    receiver::Receiver,
    route::Route,
    sinks::file::JsonLines,
};
pub use crate::codec::item::Encoding;
