//! The capability that lets one process compute for all.

use std::time::Duration;

use crate::{Reply, Stored, Token};

/// The answer of [`Leases::acquire`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Acquired {
    /// `None` if the caller holds the lease. Otherwise the time left on the other holder's.
    pub busy_for: Option<Duration>,
    /// The key's value, read no earlier than the lease was tried: the double check.
    pub stored: Option<Stored>,
}

/// The answer of [`Leases::commit`] and [`Leases::release`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ended {
    /// Whether the token still held the lease. If not, nothing was changed.
    pub held: bool,
    /// Whether someone else tried for this lease, and so wants to hear that it ended.
    pub awaited: bool,
}

/// An exclusive, expiring right to store one key.
///
/// [`Backend::set`](crate::Backend::set) and [`Backend::delete`](crate::Backend::delete) end the
/// key's lease. With [`commit`](Self::commit), that is the fence.
///
/// A backend whose access rules forbid leases answers [`Forbidden`](crate::ErrorKind::Forbidden).
pub trait Leases: Send + Sync {
    /// Takes the lease on `key` for `length` unless another token holds it. Asking again with the
    /// holder's token succeeds.
    fn acquire<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, Acquired>;

    /// Makes the lease last `length` from now. `false` if `token` no longer holds it.
    fn renew<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, bool>;

    /// In one atomic step, and only while `token` holds the lease: stores `bytes` for `ttl`, and
    /// ends the lease.
    fn commit<'a>(
        &'a self,
        key: &'a str,
        token: Token,
        bytes: &'a [u8],
        ttl: Option<Duration>,
    ) -> Reply<'a, Ended>;

    /// Ends the lease if `token` holds it, and leaves the value alone.
    fn release<'a>(&'a self, key: &'a str, token: Token) -> Reply<'a, Ended>;
}
