//! Master keys that are missing or wrong, and keeping them out of sight.

use cachekit::{
    Cache, ErrorKind,
    testing::{Operation, TestBackend},
};

use crate::support::{KEY_A, KEY_B, Process, Source, secure_item_entry};

#[test]
fn with_no_master_key_nothing_is_stored_and_check_fails() {
    let (l2, source) = (TestBackend::new(), Source::default());
    for process in [Process::on(&l2), Process::start(Cache::builder())] {
        let runs = source.runs();
        assert_eq!([process.secure_item(&source, 1), process.secure_item(&source, 1)], [(1, 0); 2]);
        assert_eq!(source.runs(), runs + 2);
        let refusal = process.run(|| secure_item_entry(1).set((1, 0))).unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Config);

        let report = process.run(cachekit::check).unwrap_err().to_string();
        assert!(report.contains("secure_item") && report.contains("master_key"), "{report}");
        assert!(!report.contains("minimal_item"), "{report}");
    }
    assert_eq!([Operation::Read, Operation::Store].map(|step| l2.count(step)), [0; 2]);
    Process::start(Cache::builder().master_key(KEY_A)).run(cachekit::check).unwrap();
}

#[test]
fn a_malformed_key_is_an_error_at_build_that_does_not_quote_it() {
    let almost = &KEY_A[..63];
    for wrong in ["", &KEY_A[..32], almost, &format!("{KEY_A}0"), &format!("{almost}é")] {
        let as_previous = Cache::builder().master_key(KEY_B).previous_master_keys([wrong]);
        for builder in [Cache::builder().master_key(wrong), as_previous] {
            let error = builder.build().unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Config);
            assert!(error.to_string().contains("master_key"), "{error}");
            assert!(!format!("{error:?}").contains(&KEY_A[..8]), "{error}");
        }
    }
}

#[test]
fn previous_keys_need_a_current_one() {
    let error = Cache::builder().previous_master_keys([KEY_A]).build().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
}

#[test]
fn debug_output_is_the_same_whatever_the_keys() {
    let shown = |current, previous| {
        let builder = Cache::builder().master_key(current).previous_master_keys([previous]);
        let of_builder = format!("{builder:?}");
        let Process { cache, scope } = Process::start(builder);
        format!("{of_builder} {cache:?} {:?} {scope:?}", cache.blocking())
    };
    assert_eq!(shown(KEY_A, KEY_B), shown(KEY_B, KEY_A));
}
