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

/// A disk whose journal holds a newer kernel, and then what these commands of `debugfs` write.
fn crashed(size: &str, options: &str, commands: &str) -> Lab {
    let lab = Lab::with("root/vmlinuz");
    lab.put("newer", &"journal".repeat(10_000));
    lab.put("commands", commands);
    lab.run(&format!(
        "mke2fs -qF -t ext4 -d root -O 64bit,metadata_csum -E lazy_journal_init {options} disk {size}
         block=$(debugfs -R 'bmap vmlinuz 0' disk)
         {{ echo jo -c; echo jw -b $block newer; cat commands; echo jc; }} | debugfs -w disk >/dev/null"
    ));
    lab
}

#[test]
fn a_journal_of_a_terabyte_is_not_replayed() {
    let lab = crashed("4G", "-b 4096 -J size=1024", "");
    assert!(lab.boot().starts_with("journal|"), "{}", lab.boot());
    lab.run("debugfs -w -R 'sif <8> size 0x10000000000' disk");
    assert!(lab.boot().starts_with("vmlinuz|"), "{}", lab.boot());
}

#[test]
fn a_journal_that_has_a_block_twice_is_not_replayed() {
    let lab = crashed("8M", "-b 1024", "");
    // One more extent, of a block that is free, or else the journal's first.
    let grow = |block: &str| {
        lab.run(&format!(
            "for it in '0] 0x4f30a' 'IND] 1024' 'DIND] 1' \"TIND] {block}\"; do echo \"sif <8> block[$it\"; done | debugfs -w disk"
        ))
        .boot()
    };
    assert!(grow("8000").starts_with("journal|"), "{}", lab.boot());
    assert!(grow("$(debugfs -R 'bmap <8> 0' disk)").starts_with("vmlinuz|"), "{}", lab.boot());
}

#[test]
fn a_journal_that_revokes_without_end_is_not_replayed() {
    for (lists, kernel) in [(200, "journal|"), (300, "vmlinuz|")] {
        let lab = crashed("1G", "-b 65536 -J size=64", &"jw -r 9999\n".repeat(lists));
        assert!(lab.boot().starts_with(kernel), "{lists}: {}", lab.boot());
    }
}

#[test]
fn an_entry_of_countless_initrds_is_refused() {
    let lab = Lab::with("root/vmlinuz root/a");
    for (count, said) in [(64, "vmlinuz|a___a"), (65, "its entry has more than 64 initrds")] {
        lab.put(
            "root/syslinux.cfg",
            &format!("label a\nlinux vmlinuz\ninitrd {}", "a,".repeat(count)),
        );
        assert!(lab.run("ext root 0").boot().starts_with(said), "{}", lab.boot());
    }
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
