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

mod delivery;
mod event;
pub(crate) mod hub;
mod json;
mod ledger;
mod queue;
mod receiver;
pub(crate) mod report;
mod route;
pub(crate) mod settings;
mod sinks;

#[cfg(feature = "rabbitmq")]
pub use self::sinks::rabbitmq::RabbitMq;
#[cfg(feature = "redis")]
pub use self::sinks::redis::RedisStream;
pub use self::{
    delivery::{Sink, SinkHealth},
    event::{Encoding, Event, Fault, Kind, Payload, Scope},
    receiver::Receiver,
    route::Route,
    sinks::file::JsonLines,
};
