//! What a backend can tell an operator.

/// A server or a file behind a backend. It holds no password.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Server {
    /// Such as `Redis` or `SQLite`.
    pub product: String,
    /// A host and port, or a path.
    pub address: String,
    /// `None` for a file, or if the server does not say.
    pub version: Option<String>,
    /// Whether its traffic stays on this machine.
    pub is_local: bool,
    /// Whether the connection uses TLS. `None` for a file.
    pub is_encrypted: Option<bool>,
    /// What it drops when it is full, in its own words, such as `allkeys-lru`.
    pub eviction_policy: Option<String>,
    /// The bytes of memory at which it is full, if it has a limit.
    pub memory_limit: Option<u64>,
}

impl Server {
    /// One of which nothing else is known.
    pub fn new(product: impl Into<String>, address: impl Into<String>) -> Self {
        Self {
            product: product.into(),
            address: address.into(),
            version: None,
            is_local: false,
            is_encrypted: None,
            eviction_policy: None,
            memory_limit: None,
        }
    }
}
