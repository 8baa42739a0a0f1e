use tempfile::TempDir;

/// A folder for store files.
pub struct Files(TempDir);

impl Files {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// The address of a new store of `kind`: `sqlite` or `redb`.
    pub fn address(&self, kind: &str) -> String {
        format!(
            "{kind}:{}",
            self.0.path().join(cachekit::backend::Token::random().to_string()).display()
        )
    }
}
