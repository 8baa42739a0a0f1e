//! Results that are more than a number.

use serde::{Deserialize, Serialize};

use crate::calls::body;

#[derive(Clone, Serialize, Deserialize)]
pub struct User {
    pub id: u64,
    pub name: String,
    pub email: String,
    pub city: String,
}

impl User {
    pub fn load(name: &str) -> Self {
        Self {
            id: body(0),
            name: name.to_owned(),
            email: format!("{name}@example.com"),
            city: "Reykjavik, Iceland".to_owned(),
        }
    }
}

pub fn user_name(key: u64) -> String {
    format!("user-{key:06}")
}

/// `length` bytes that are different for each key, and do not compress.
pub fn text(key: u64, length: usize) -> String {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(key).fill(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte &= 0x7f);
    String::from_utf8(bytes).expect("it is ASCII")
}
