//! Checking and repairing, beside `qemu-img check`.

use quoll_block::{CheckReport, OpenOptions, Repair};

use crate::judge::{Folder, MIB, pattern, read_all};

fn check(folder: &Folder, repair: Option<Repair>) -> CheckReport {
    OpenOptions::new().ignore_flushes(true).check(folder.path("disk"), repair).unwrap()
}

#[test]
fn what_qemu_leaves_dirty_is_repaired_on_opening() {
    for options in ["cluster_size=64k", "cluster_size=512,refcount_bits=64", "extended_l2=on"] {
        let folder = Folder::new();
        folder.img(&format!("create -f qcow2 -o lazy_refcounts=on,{options} disk 8M"));
        let commands = ["-c", "write -P 4 0 4M", "-c", "flush", "-c", "sigraise 9", "disk"];
        assert!(!folder.command("qemu-io").args(commands).output().unwrap().status.success());
        assert!(folder.img("info --output=json disk").contains(r#""dirty-flag": true"#));
        let mut model = [vec![4; 4 * MIB], vec![0; 4 * MIB]].concat();
        let before = folder.read("disk");
        assert!(read_all(&folder.open_read_only("disk").unwrap()) == model);
        assert!(folder.read("disk") == before);

        folder.open("disk").write_at(&[5; MIB], 6 << 20).unwrap();
        model[6 * MIB..][..MIB].fill(5);
        assert!(!folder.img("info --output=json disk").contains(r#""dirty-flag": true"#));
        folder.check("disk");
        folder.compare("disk", &model);
    }
}

#[test]
fn a_corrupt_image_opens_for_reading_until_it_is_repaired() {
    let folder = Folder::new();
    folder.img("create -f qcow2 disk 1M");
    folder.io("disk", "write -P 4 0 1M");
    folder.patch("disk", 79, &[2]);
    assert!(folder.refusal("disk").contains("marked corrupt; open it read-only, or repair"));
    assert!(read_all(&folder.open_read_only("disk").unwrap()) == [4; MIB]);
    check(&folder, Some(Repair::All));
    folder.open("disk").write_at(&[1], 0).unwrap();
}

/// An image with a bit of everything, and what its disk and its snapshot hold.
fn varied() -> (Folder, [Vec<u8>; 2]) {
    let folder = Folder::new();
    let old = pattern(1, MIB);
    folder.write("data", &old);
    folder.img("convert -c -O qcow2 -o cluster_size=4k data disk");
    folder.io("disk", "write -P 1 0 100k");
    folder.img("convert -O raw disk data");
    folder.img("snapshot -c one disk");
    folder.img("bitmap --add disk changes");
    folder.io("disk", "write -P 2 50k 200k");
    folder.img("convert -O raw disk now");
    let contents = [folder.read("now"), folder.read("data")];
    (folder, contents)
}

#[test]
fn wrong_refcounts_are_counted_as_qemu_counts_them_and_mended() {
    let (folder, [disk, snapshot]) = varied();
    let (intact, block) = (folder.read("disk"), folder.peek("disk", folder.peek("disk", 48)));
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20 {
        folder.write("disk", &intact);
        for _ in 0..3 {
            let cluster = random.u64(..intact.len() as u64 / 4096);
            folder.patch("disk", block + 2 * cluster, &[0, random.u8(..4)]);
        }
        let theirs = folder.try_img("check --output=json disk").unwrap_or_else(|text| text);
        let count = |name: &str| {
            let rest = theirs.split_once(&format!("\"{name}\": ")).map_or("0", |(_, rest)| rest);
            rest.split([',', '\n']).next().unwrap().parse::<u64>().unwrap()
        };
        let ours = check(&folder, None);
        assert_eq!(
            [
                ours.errors,
                ours.leaks,
                ours.allocated_clusters,
                ours.compressed_clusters,
                ours.fragmented_clusters
            ],
            [
                "corruptions",
                "leaks",
                "allocated-clusters",
                "compressed-clusters",
                "fragmented-clusters"
            ]
            .map(count),
            "{ours:?}\n{theirs}"
        );

        let mended = check(&folder, Some(Repair::All));
        assert_eq!((mended.errors_fixed, mended.leaks_fixed), (ours.errors, ours.leaks));
        folder.check("disk");
        folder.compare("disk", &disk);
    }
    folder.img("convert -l one -O raw disk then");
    assert!(folder.read("then") == snapshot);
}

#[test]
fn lost_refcount_tables_are_made_anew() {
    let (folder, [disk, _]) = varied();
    let (intact, table) = (folder.read("disk"), folder.peek("disk", 48));
    let l1 = folder.peek("disk", 40);
    for (offset, value) in [(48, 1 << 40), (48, l1), (56, 0), (table, 0), (table, l1), (table, 512)]
    {
        folder.write("disk", &intact);
        folder.patch("disk", offset, &u64::to_be_bytes(value)[..if offset == 56 { 4 } else { 8 }]);
        assert!(read_all(&folder.open_read_only("disk").unwrap()) == disk);
        assert!(check(&folder, Some(Repair::Leaks)).errors > 0);
        assert_eq!(check(&folder, Some(Repair::All)).errors, 0);
        folder.check("disk");
        folder.compare("disk", &disk);
    }
}

#[test]
fn a_repair_frees_nothing_that_a_damaged_table_may_have_lost() {
    let (folder, _) = varied();
    folder.patch("disk", folder.peek("disk", 40), &(1_u64 << 40).to_be_bytes());
    folder.patch("disk", 79, &[1]);
    let before = folder.read("disk");
    let report = check(&folder, Some(Repair::All));
    assert!(report.errors > 0 && report.leaks > 0 && report.findings[0].contains("past the end"));
    assert!(folder.refusal("disk").contains("dirty, and is damaged"));
    assert!(folder.read("disk") == before);
}

#[test]
fn a_cluster_that_is_twice_in_the_disk_is_copied_on_a_write_as_by_qemu() {
    let folder = Folder::new();
    folder.img("create -f qcow2 disk 128k");
    folder.io("disk", "write -P 1 0 64k");
    let offset = |at| folder.peek("disk", at) & !(1 << 63);
    let table = offset(offset(40));
    folder.patch("disk", table, &offset(table).to_be_bytes().repeat(2));
    assert_eq!(check(&folder, Some(Repair::All)).errors, 0);
    folder.write("theirs", &folder.read("disk"));

    folder.open("disk").write_at(&[2; 512], 0).unwrap();
    folder.io("theirs", "write -P 2 0 512");
    folder.compare("disk", &[vec![2; 512], vec![1; (128 << 10) - 512]].concat());
    // Neither looks for the other entry, whose flag now costs a needless copy.
    let [ours, theirs] =
        ["disk", "theirs"].map(|it| folder.try_img(&format!("check {it}")).unwrap_err());
    assert!([ours, theirs].iter().all(|it| it.matches("ERROR OFLAG_COPIED").count() == 1));
    assert_eq!(check(&folder, Some(Repair::All)).errors, 0);
    folder.check("disk");
}
