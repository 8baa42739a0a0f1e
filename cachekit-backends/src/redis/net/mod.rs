//! Connections to single servers: opening them, sharing them, and noticing their death.

mod connection;
mod dialer;
mod pool;
mod resend;
mod task;
#[cfg(feature = "tls")]
mod tls;
mod traffic;

#[cfg(feature = "tls")]
pub(super) use self::tls::Tls;
pub(super) use self::{
    connection::Connection,
    dialer::{Dialer, Transport},
    pool::Pool,
    resend::noting_resends,
    task::{Flight, OnAbandon, Task, within},
    traffic::Traffic,
};
