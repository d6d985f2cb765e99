//! File systems and menus that are made to take all time or all memory.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::lab::Lab;

const NOTHING: &str = "it has no boot menu and no /vmlinuz";

/// Makes the disk anew, and changes it with these commands of `debugfs`.
fn edited<'a>(lab: &'a Lab, commands: &str) -> &'a Lab {
    lab.run(&format!(
        "ext root 0 -b 1024 -O ^metadata_csum; printf '{commands}\n' | debugfs -w disk"
    ))
}

#[test]
fn a_link_of_a_terabyte_is_not_read() {
    let lab = Lab::with("root/boot/kernel");
    lab.run("ln -s ../boot/./kernel root/boot/link; ln -s /boot/link root/vmlinuz");
    assert!(edited(&lab, "").boot().starts_with("kernel|"));
    assert_eq!(edited(&lab, "sif vmlinuz size 0x10000000000").boot(), NOTHING);
}

#[test]
fn a_folder_of_a_terabyte_is_not_searched() {
    let lab = Lab::with("root/vmlinuz");
    assert_eq!(edited(&lab, "sif / size 0x10000000000").boot(), NOTHING);
}

#[test]
fn a_tree_of_extents_whose_branches_meet_is_not_walked() {
    let lab = Lab::with("root/vmlinuz");
    for depth in [5_u16, 2] {
        let root = [0x1_f30a, u32::from(depth) << 16 | 4, 0, 0, 7000, 0].into_iter().enumerate();
        let root = root.map(|(index, word)| format!("sif vmlinuz block[{index}] {word}\n"));
        edited(&lab, &root.collect::<String>());
        let file = File::options().write(true).open(lab.0.path().join("disk")).unwrap();
        // Each node has the next as all of its children, and the last has empty extents.
        for (block, level) in (7000..).zip((0..depth).rev()) {
            let entry = [0, 0, if level > 0 { block + 1 } else { 0 }, 0, 0, 0];
            let node = [vec![0xf30a, 84, 84, level, 0, 0], entry.repeat(84)].concat();
            let bytes: Vec<_> = node.into_iter().flat_map(u16::to_le_bytes).collect();
            file.write_all_at(&bytes, u64::from(block) << 10).unwrap();
        }
        assert!(lab.boot().contains("extent"), "{}", lab.boot());
    }
}

#[test]
fn a_journal_of_a_terabyte_is_not_replayed() {
    let lab = Lab::with("root/vmlinuz");
    lab.put("newer", &"journal".repeat(200));
    lab.run(
        "ext root 0 -b 1024 -O 64bit,metadata_csum; block=$(debugfs -R 'bmap vmlinuz 0' disk)
             printf \"jo -c\\njw -b $block newer\\njc\\n\" | debugfs -w disk",
    );
    assert!(lab.boot().starts_with("journal|"), "{}", lab.boot());
    lab.run("debugfs -w -R 'sif <8> size 0x10000000000' disk");
    assert!(lab.boot().starts_with("vmlinuz|"), "{}", lab.boot());
}

#[test]
fn no_part_of_a_script_is_free() {
    let lab = Lab::with("root/file");
    let doubled = |times| format!("x=y; for n in {}; do x=\"$x$x\"; done", "n ".repeat(times));
    for (script, cause) in [
        (format!("while true; do {} done", "{}\n".repeat(50_000)), "loops"),
        (format!("{}; set \"root=$x\"; while true; do [ -e a ]; done", doubled(23)), "over 64 KiB"),
    ] {
        lab.put("root/grub/grub.cfg", &script);
        assert!(lab.run("ext root 0").boot().contains(cause), "{}", lab.boot());
    }
}

#[test]
fn all_scripts_of_a_disk_share_their_steps() {
    let lab = Lab::with("root/vmlinuz");
    for vendor in 0..3 {
        lab.put(&format!("root/EFI/{vendor}/grub.cfg"), &"#".repeat(700_000));
    }
    assert!(lab.run("ext root 0").boot().contains("runs for too long"), "{}", lab.boot());
}

#[test]
fn a_menu_of_countless_labels_is_refused() {
    let lab = Lab::with("root/vmlinuz");
    lab.put("root/syslinux.cfg", &"label\n".repeat(10_001));
    assert!(lab.run("ext root 0").boot().contains("more than 10000 labels"), "{}", lab.boot());
}

#[test]
fn they_pass_with_memory_and_time_capped() {
    quoll_fuzz::rerun_capped(&["damage::", "a_script_that_never_ends"], 256);
}
