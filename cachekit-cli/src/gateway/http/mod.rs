//! The HTTP API. `routes` is its one table, from which come the router, the roles and the OpenAPI document.

mod call;
mod connection;
mod credentials;
mod keys;
mod namespaces;
mod openapi;
mod page;
mod reply;
mod router;
mod routes;
mod state;

#[cfg(feature = "rabbitmq")]
pub use self::reply::refusal;
pub use self::{connection::serve, router::Api};
