//! Connections to single servers: opening them, sharing them, and noticing their death.

mod connection;
mod dialer;
mod flight;
mod pool;
mod resend;

pub(super) use self::{
    connection::Connection,
    dialer::{Dialer, Transport},
    flight::{Flight, within},
    pool::Pool,
    resend::noting_resends,
};
pub(super) use crate::net::{OnAbandon, Task, Traffic};
