// Doc tests include this, to have the files that they name. Each is a process of its own, and so
// may change its working folder. The value deletes that folder when it is dropped.
{
    use quoll_block::{CreateOptions, Format, OpenOptions};

    let folder = tempfile::tempdir()?;
    std::env::set_current_dir(&folder)?;
    std::fs::write("vmlinuz", quoll_tiny_guest::elf(false))?;
    std::fs::write("poller", quoll_poller::ELF)?;
    let image = CreateOptions::new(Format::Qcow2).size(16 << 20);
    image.open_with(OpenOptions::new().ignore_flushes(true)).create("root.qcow2")?.close()?;
    folder
}
