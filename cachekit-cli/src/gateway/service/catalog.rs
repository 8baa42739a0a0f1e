//! The namespaces that have been created, as they are stored. Any other can be used too.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::gateway::{
    refusal::{Cause, Result, invalid},
    shared::Document,
};

const MOST_NAMESPACES: usize = 1000;
const MOST_RENAMES: usize = 100;
const LONGEST_FIELD: usize = 256;

/// Each field's new name, by its old one.
pub type Renames = BTreeMap<String, String>;

#[derive(Default, Serialize, Deserialize)]
pub struct Listed {
    pub renames: Renames,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Catalog {
    pub namespaces: BTreeMap<String, Listed>,
}

impl Document for Catalog {
    const KEY: &'static str = "namespaces";
}

impl Catalog {
    /// Whether it is new.
    pub fn add(&mut self, name: &str) -> Result<bool> {
        if self.namespaces.contains_key(name) {
            return Ok(false);
        }
        if self.namespaces.len() >= MOST_NAMESPACES {
            let message = format!("{MOST_NAMESPACES} namespaces at most can be created");
            return Err(Cause::TooLarge.because(message));
        }
        Ok(self.namespaces.insert(name.to_owned(), Listed::default()).is_none())
    }

    pub fn set_renames(&mut self, name: &str, renames: Renames) -> Result {
        let fits = |name: &String| (1..=LONGEST_FIELD).contains(&name.len());
        if renames.len() > MOST_RENAMES || !renames.iter().all(|(old, new)| fits(old) && fits(new))
        {
            let message = format!(
                "there can be {MOST_RENAMES} renames, of names with 1 to {LONGEST_FIELD} bytes"
            );
            return Err(invalid(message));
        }
        self.add(name)?;
        self.namespaces.insert(name.to_owned(), Listed { renames });
        Ok(())
    }
}
