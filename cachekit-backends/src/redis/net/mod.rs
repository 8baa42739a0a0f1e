//! Connections to single servers: opening them, sharing them, and noticing their death.

mod connection;
mod detachable;
mod dialer;
mod exchange;
mod flight;
mod line;
mod lookout;
mod parser;
mod pool;
mod queue;
mod request;
mod resend;

pub(super) use self::{
    connection::Connection,
    dialer::{Dialer, Transport},
    flight::{Flight, within},
    pool::Pool,
    resend::noting_resends,
};
pub(super) use crate::net::{OnAbandon, Task, Traffic};
