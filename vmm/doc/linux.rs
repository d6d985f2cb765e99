// Doc tests include this for the path of a stock kernel.
{
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/guests/6.12/vmlinuz");
    assert!(std::fs::exists(path)?, "no {path}; run `resources/guests 6.12`");
    path
}
