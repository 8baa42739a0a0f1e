//! What the backends that talk to a server share.

mod socket;
mod task;
#[cfg(any(feature = "postgres", feature = "tls"))]
mod tls;
mod traffic;

#[cfg(any(feature = "postgres", feature = "tls"))]
pub(crate) use self::tls::Tls;
pub(crate) use self::{
    socket::{Socket, open_tcp},
    task::{OnAbandon, Task, runtime},
    traffic::Traffic,
};
