//! Runs pjdfstest, fsx, git and gcc on virtio-fs shares, under each of Debian's kernels.

use quoll_tests::Vmm;

use super::*;
use crate::virtio_fs::share;

/// Each cache mode, paired with a security model. The first word is the share's tag and directory.
const SHARES: [(&str, &str); 4] = [
    ("auto", "security_model=mapped"),
    ("never", "security_model=none,cache=never"),
    ("always", "security_model=passthrough,cache=always,posix-acl=on"),
    ("writeback", "security_model=mapped,cache=always,writeback=on,posix-acl=on"),
];

fn boot<'a>(scratch: &'a Scratch, guest: Guest) -> Vmm<'a> {
    write_tools(scratch);
    let mut launch = Launch::new(scratch, guest, "").flags("-m 256");
    for (tag, options) in SHARES {
        launch = launch.flags(&share(scratch, tag, options));
    }
    // Only 6.1 has the driver as a module, which it fetches over 9p.
    let has_module = guest.0 == Guest::LINUX_6_1.0;
    if has_module {
        let modules = guest.file("lib/modules");
        scratch
            .run(&format!("mkdir modules; cp '{}'/*/kernel/fs/fuse/* modules", modules.display()));
        launch = launch.flags("-virtfs local,path=modules,mount_tag=modules,security_model=none");
    }
    let tools = share(scratch, "tools", "security_model=none,readonly=on,cache=always");
    let mut vm = launch.flags(&tools).boot();
    if has_module {
        let load = "insmod fuse.ko; insmod virtiofs.ko";
        in_share(&mut vm.console, &over_9p("modules", "loose"), load);
    }
    install_tools(&mut vm.console, "-t virtiofs tools");
    vm
}

/// Runs fsx on every share, and pjdfstest on the share `tag` or, in a thorough run, on three.
fn judge(guest: Guest, tag: &str) {
    let scratch = Scratch::default();
    let mut vm = boot(&scratch, guest);
    for (tag, _) in SHARES {
        let extra = format!("{MAPPING} posix_fallocate punch_hole");
        fsx(
            &mut vm.console,
            &scratch,
            &format!("-t virtiofs {tag}"),
            &format!("{tag}/file"),
            &extra,
        );
    }
    // With a write-back cache, timestamps come from two clocks, and pjdfstest compares them.
    for (tag, _) in SHARES.into_iter().take(3).filter(|(each, _)| *each == tag || is_thorough()) {
        let mount = format!("-t virtiofs {tag}");
        let mut failed = pjdfstest(&mut vm.console, &mount, &all_but_the_longest_path(), 370);
        if is_thorough() {
            failed.extend(pjdfstest(&mut vm.console, &mount, "enametoolong_path", 14));
        }
        assert_eq!(failed, [""; 0], "{tag}");
    }
    vm.power_off();
}

#[test]
fn fsx_and_pjdfstest_pass_on_the_cloud_kernel() {
    judge(Guest::CLOUD, "auto");
}

#[test]
fn fsx_and_pjdfstest_pass_on_linux_6_12() {
    judge(Guest::LINUX_6_12, "always");
}

#[test]
fn fsx_and_pjdfstest_pass_on_linux_6_1() {
    judge(Guest::LINUX_6_1, "never");
}

#[test]
fn git_gcc_and_the_tools_for_attributes_work_in_a_debian_on_a_mapped_share() {
    let scratch = Scratch::default();
    let root = share(&scratch, "root", "security_model=mapped,posix-acl=on");
    let plain = share(&scratch, "plain", "security_model=passthrough,posix-acl=on");
    let archive = Guest::DEBIAN.file("root.tar");
    scratch.run(&format!("tar -C root --no-same-owner -xf '{}'", archive.display()));
    scratch.write("root/src/greet.c", br#"const char *greeting(void) { return "hello"; }"#);
    scratch.write("root/src/main.c", include_bytes!("calls.c"));
    let mut vm =
        Launch::new(&scratch, Guest::CLOUD, "").flags("-m 512").flags(&root).flags(&plain).boot();
    vm.run(
        "mount -t virtiofs root /share; mount -t virtiofs plain /share/mnt
         mount --bind /dev /share/dev; mount --bind /proc /share/proc",
    );
    let mut in_debian = |script: &str| vm.run(&format!("chroot /share /bin/sh -ec '{script}'"));

    let built = in_debian(
        "cd /src; export GIT_TEMPLATE_DIR=; git init -q -b main; ln -s main.c link; git add .
         git -c user.name=a -c user.email=a@b commit -qm first; git repack -adq
         git clone -q . /clone; cd /clone; git fsck --strict --no-progress; git status -s
         gcc -o hello main.c greet.c; readlink link; ./hello; cd /mnt; /clone/hello",
    );
    assert_eq!(built, "main.c\nhello\nhello");
    assert!(scratch.read("root/clone/hello").starts_with(b"\x7fELF"));

    // The host's own kernel keeps the ACLs of /mnt, and those of the mapped share must match them.
    let [mapped, plain] = ["/src", "/mnt"].map(|directory| {
        in_debian(&format!(
            "cd {directory}; echo secret >f; chmod 600 f; setfattr -n user.a -v b f; setfacl -m u:nobody:r f
             echo 2 >/proc/sys/vm/drop_caches; getfattr --only-values -n user.a f
             setpriv --reuid=nobody cat f; chmod g-r f; ! setpriv --reuid=nobody cat f
             umask 077; mkdir d; setfacl -dm u:nobody:rwx,o::rx d; mkdir d/sub; : >d/sub/new
             getfacl f d/sub d/sub/new; stat -c %A f d/sub d/sub/new; setfacl -b f; getfacl f"
        ))
    });
    assert!(mapped.starts_with("bsecret\ncat: f: Permission denied\n"), "{mapped}");
    assert!(mapped.contains("-rw-------\ndrwxrwxr-x\n-rw-rw-r--\n"), "{mapped}");
    assert_eq!(mapped, plain);
    vm.power_off();
}
