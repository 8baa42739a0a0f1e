#[cfg(feature = "sqlite")]
#[test]
fn sqlite_conforms() {
    for exclusive in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let options = cachekit_backends::SqliteBackend::options().exclusive(exclusive);
        crate::assert_conforms(&options.open(folder.path().join("store")).unwrap());
    }
}

#[cfg(feature = "redb")]
#[test]
fn redb_conforms() {
    let folder = tempfile::tempdir().unwrap();
    let store = cachekit_backends::RedbBackend::open(folder.path().join("store"));
    crate::assert_conforms(&store.unwrap());
}
