//! Finding the cache.

use crate::support::Shell;

#[test]
fn a_store_is_the_one_that_the_library_opens() {
    let shell = Shell::sqlite();
    assert_eq!(shell.json(&["set", "users", "1", "[7]"])[0]["key"], "1");
    let users = shell.sqlite_cache().namespace("users").blocking();
    assert_eq!(users.get::<Vec<u8>>("1").unwrap(), Some(vec![7]));
}

#[test]
fn no_cache_is_a_mistake() {
    Shell::new(&[]).run(&["set", "a", "b", "1"]).fails(2, "no cache is named");
}
