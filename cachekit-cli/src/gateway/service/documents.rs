//! The parts of a key's value, by path.

use cachekit::Ttl;

use super::region::Region;
use crate::{
    gateway::{
        document::{self, Path},
        limits::apart,
        refusal::Result,
    },
    records::Node,
};

impl Region {
    /// As JSON. `None` if there is no such key or part.
    pub async fn read_part(&self, key: &str, path: &Path) -> Result<Option<String>> {
        let Some(content) = self.content(key).await? else { return Ok(None) };
        apart(content.bytes().len(), || path.read(document::decode(&content)?))
    }

    /// Gives the number of parts that it set. Only the root can be set where there is no value.
    pub async fn write_part(
        &self,
        key: &str,
        path: &Path,
        value: Node,
        ttl: Option<Ttl>,
    ) -> Result<usize> {
        if path.is_root() {
            let entries = self.adopt(vec![(key.to_owned(), value)]).await?;
            return self.set(entries, ttl).await.map(|()| 1);
        }
        let value = document::from_node(value);
        self.update(key, ttl, |whole| {
            let count = whole.as_mut().map_or(Ok(0), |whole| path.write(whole, &value))?;
            Ok((count > 0, count))
        })
        .await
    }

    /// Gives the number of parts that it removed.
    pub async fn remove_part(&self, key: &str, path: &Path) -> Result<usize> {
        if path.is_root() {
            return self.delete(key).await.map(usize::from);
        }
        self.update(key, None, |whole| {
            let count = whole.as_mut().map_or(Ok(0), |whole| path.remove(whole))?;
            Ok((count > 0, count))
        })
        .await
    }
}
