//! Tests of `quoll run` for real jobs: what root can do in the guest, and the options for consoles,
//! disks, ports, debuggers and terminals.

use std::io::Write;
use std::process::{Command, Stdio};

use quoll_tests::{Console, Guest, Network, Scratch, quoll};

use crate::run::run;

/// Runs a command in a user namespace, where it has no privileges over the host's files.
const AS_USER: &str = "unshare --map-user 1234 --map-group 56";

#[test]
fn the_guest_of_an_ordinary_user_is_an_ordinary_machine() {
    let scratch = Scratch::default();
    scratch.run("mkdir -p shared locked/inner old/sub; echo a >one; ln one two; chmod 0 locked");
    // In the namespace, the set-user-ID `mount` does not belong to root.
    let script = r#"chown 0 /bin/mount
        truncate -s 8M /image; mkfs.ext4 -q /image; mount -o loop /image /mnt; echo loop
        python3 -c 'import os; os.rename("/usr/share", "/usr/moved"); os.rename("old", "new")'
        mv /usr/moved /usr/share; ls new
        echo b >>one; tail -1 two
        stat -c %d /etc /etc/passwd /image | uniq | wc -l
        modprobe dummy numdummies=1; ip tuntap add mode tap tap0; ls /sys/class/net | xargs
        touch locked/file locked/mount/file; ls locked | xargs
        cd /run/scratch; mkdir l u w; mount -t overlay o -o lowerdir=l,upperdir=u,workdir=w /mnt
        head -c 300M /dev/zero >/large; stat -c %s /large
        echo /proc/1/exe >/proc/sys/kernel/modprobe; ip link add v0 type veth peer v1
        mount -t xfs /dev/loop0 /mnt 2>/dev/null || grep -c '^xfs \|^veth ' /proc/modules
        tail /dev/zero"#;
    scratch.write("script", script.as_bytes());
    let output = scratch.run(&format!(
        "env PATH=/usr/bin:/bin {AS_USER} {} --share shared:$PWD/locked/mount --fail-on-warn sh -e script 2>errors || echo $?
         chmod 700 locked; ls shared",
        run(Guest::CLOUD)
    ));
    let errors = String::from_utf8(scratch.read("errors")).unwrap();
    let expected = "loop\nsub\nb\n1\ndummy0 lo tap0\nfile mount\n314572800\n2\n137\nfile";
    assert_eq!(output, expected, "{errors}");
    assert!(errors.contains("ran out of memory, and its kernel killed tail"), "{errors}");
}

#[test]
fn the_console_warnings_users_disks_and_vm_options_have_their_effects() {
    let scratch = Scratch::default();
    scratch.run("mke2fs -qt ext4 disk.img 16M; cp disk.img other.img");
    let run = format!("env XDG_CACHE_HOME=$PWD {} --warm", run(Guest::CLOUD));
    let hang =
        "sysctl kernel.hung_task_timeout_secs=1; fsfreeze -f /run/scratch; touch /run/scratch/x &
        until dmesg | grep -q task.touch; do sleep 0.5; done";
    // This is what a warning leaves behind if its lines have been overwritten in the log.
    let taint = "echo 512 >/proc/sys/kernel/tainted";
    for (arguments, status, expected) in [
        (&*format!("--fail-on-warn sh -ec '{hang}'"), "123", "kernel: INFO: task touch"),
        ("--fail-on-warn echo clean", "0", "clean"),
        ("sh -c 'echo BUG: drill >/dev/kmsg; echo passes'", "0", "passes"),
        (
            "--fail-on-warn sh -c 'echo BUG: drill >/dev/kmsg; dmesg -C'",
            "123",
            "kernel: BUG: drill",
        ),
        (&format!("--fail-on-warn sh -c '{taint}'"), "123", "tainted by a fault"),
        (
            "--fail-on-warn --timeout 12 sh -c 'echo WARNING: drill >/dev/kmsg; sleep 99'",
            "124",
            "kernel: WARNING: drill",
        ),
        ("-u nobody:7 sh -c 'echo $(id -un) $(id -G)'", "0", "nobody 7"),
        ("--user no-such-user true", "125", "has no user 'no-such-user'"),
        ("--verbose --console both.log true", "0", "Linux version"),
        ("--console one.log sh -c 'echo marker >/dev/kmsg; echo done'", "0", "done"),
        ("--console no/such/file true", "125", "no/such/file"),
        (
            "--disk disk.img --disk other.img:snapshot sh -c 'mount /dev/vda /mnt; echo kept >/mnt/file; wipefs -qa /dev/vdb'",
            "0",
            "starts cold",
        ),
        (
            "--disk other.img:ro --disk disk.img:ro sh -c 'mount -r /dev/vda /opt && mount -r /dev/vdb /mnt && cat /sys/block/vdb/ro /mnt/file'",
            "0",
            "1\nkept",
        ),
        (
            "--vm '-smp 3 -smbios \"type=1,serial=a b\"' sh -c 'nproc; cat /sys/class/dmi/id/product_serial'",
            "0",
            "3\na b",
        ),
        (
            "--fail-on-warn --disk disk.img sh -c 'mount /dev/vda /mnt; echo late >/mnt/file; rm /dev/kmsg'",
            "125",
            "cannot read the kernel's log",
        ),
        ("--disk disk.img:ro sh -c 'mount -r /dev/vda /mnt; cat /mnt/file'", "0", "late"),
        ("--entrypoint '' <<'END'\necho no command; exit 5\nEND\n:", "5", "no command"),
        ("--vm '-initrd x' true", "125", "-initrd: not available"),
        ("--vm -nonsense true", "125", "invalid option"),
        ("--vm -version true", "125", "starts no VM"),
        ("-p 80:x true", "125", "such as 8080:80"),
        ("--escape q true", "125", "ctrl-a"),
        ("<<'END'\necho from a shell; exit 4\nEND\n:", "4", "from a shell"),
    ] {
        let found = scratch.run(&format!(
            "set +e; run() {{ {run} \"$@\" >said 2>&1; echo $?; }}; run {arguments}"
        ));
        let text = scratch.run("cat said");
        assert!(found == status && text.contains(expected), "{arguments}: {found} {text}");
    }
    assert_eq!(
        scratch.run("grep -l 'Linux version' both.log; grep -c marker one.log"),
        "both.log\n1"
    );
}

#[test]
fn a_port_a_monitor_and_gdb_reach_the_guest() {
    let scratch = Scratch::default();
    let _network = Network::enter();
    let kernel = Guest::CLOUD.elf();
    let script = format!(
        r#"{} -p 8080:80 --gdb --vm '-qmp unix:qmp.sock,server=on,wait=off' socat TCP-LISTEN:80 EXEC:hostname 2>errors &
        until grep -q 'attach gdb to 127.0.0.1:1234' errors; do sleep 0.1; done
        echo '{{"execute": "qmp_capabilities"}} {{"execute": "query-status"}}' | socat -t 5 - UNIX:qmp.sock | grep -o '"status": *"paused"' | tr -d ' '
        gdb -batch -nx -ex 'target remote :1234' -ex 'p $pc != 0' -ex detach '{}' 2>&1 | grep '^\$1'
        until socat -u TCP:127.0.0.1:8080 - 2>/dev/null | grep quoll; do sleep 0.1; done
        wait $!"#,
        run(Guest::CLOUD),
        kernel.display()
    );
    assert_eq!(scratch.run(&script), "\"status\":\"paused\"\n$1 = 1\nquoll");
}

#[test]
fn a_terminal_gets_a_shell_and_the_escape_key_ends_the_vm() {
    let scratch = Scratch::default();
    let script = format!("SHELL=/bin/sh {}; echo status $?; stty -a", run(Guest::CLOUD));
    scratch.write("inner", script.as_bytes());
    let mut socat = Command::new("socat");
    socat.args(["-", "EXEC:sh inner,pty,setsid,ctty,stderr"]).current_dir(scratch.root());
    let mut socat = socat.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut keyboard = socat.stdin.take().unwrap();
    let mut screen = Console::new(socat.stdout.take().unwrap(), std::io::sink());
    screen.expect("Ctrl-] x ends the VM");
    screen.expect("# ");
    keyboard.write_all(b"od -An -tx1\n\x1d\x1d\x1dy\n\x04").unwrap();
    screen.expect("1d 1d 79 0a");
    keyboard.write_all(b"\x1dx").unwrap();
    screen.expect("status 130");
    screen.expect(" icanon");
    drop(keyboard);
    socat.wait().unwrap();
}

#[test]
fn debian_image_boots_its_own_kernel_and_loads_its_own_modules() {
    let scratch = Scratch::default();
    let output = scratch.run(&format!(
        "XDG_CACHE_HOME=$PWD '{}' run --accel tcg -m 256 --root '{}' sh -ec 'test -e /boot/vmlinuz-$(uname -r); truncate -s 8M i; mkfs.ext4 -q i; mount -o loop i /mnt; ls /mnt'",
        quoll().display(),
        Guest::DEBIAN.file("cloud.qcow2").display()
    ));
    assert_eq!(output, "lost+found");
}

#[test]
fn a_fetched_or_unpacked_kernel_is_found_in_the_cache() {
    let scratch = Scratch::default();
    // A repository on disk has a metapackage, and a kernel with a few of its modules.
    scratch.run(&format!(
        r#"from=$(echo '{}'/*); release=${{from##*/}}; to=real/lib/modules/$release
        mkdir -p real/boot real/DEBIAN meta/DEBIAN $to repository empty tools
        cp '{}' real/boot/vmlinuz-$release; cp $from/modules.order $from/modules.builtin $to
        (cd $from; tar -ch kernel/drivers/virtio kernel/drivers/block kernel/fs/overlayfs kernel/net/vmw_vsock) | tar -xC $to
        control() {{ printf 'Package: %s\nVersion: 1\nArchitecture: all\nMaintainer: T <t@example.test>\nDescription: test\n' $1; }}
        control linux-image-1 >real/DEBIAN/control
        {{ control linux-image-cloud-amd64; echo 'Depends: linux-image-1'; }} >meta/DEBIAN/control
        for name in real meta; do
            file=repository/$name.deb; dpkg-deb -Znone -b $name $file >&2; dpkg-deb -f $file
            printf 'Filename: ./%s.deb\nSize: %s\nSHA256: %s\n\n' $name $(stat -c %s $file) $(sha256sum <$file | cut -c 1-64)
        done >repository/Packages
        echo "deb [trusted=yes] copy:$PWD/repository ./" >sources.list
        echo "Dir::Etc::SourceList \"$PWD/sources.list\"; Dir::Etc::SourceParts \"$PWD/empty\";" >apt.conf
        mkdir -p arch/usr; cp -r real/lib arch/usr; cp real/boot/* arch/usr/lib/modules/$release/vmlinuz
        tar -cf linux.pkg.tar -C arch usr; touch tools/dnf"#,
        Guest::CLOUD.file("lib/modules").display(),
        Guest::CLOUD.bzimage().display()
    ));
    let quoll = |arguments: &str| {
        let command = format!("{AS_USER} '{}' {arguments}", quoll().display());
        scratch.write("inner", format!("mount --bind empty /boot; {command}").as_bytes());
        scratch.run("XDG_CACHE_HOME=$PWD/cache APT_CONFIG=$PWD/apt.conf unshare --mount sh inner 2>&1 || echo $?")
    };
    let job = "run --accel tcg -m 256 sh -c 'truncate -s 1M /i; losetup -f --show /i'";
    assert!(quoll(job).contains("quoll kernel fetch"));
    assert!(quoll("kernel fetch").contains("/cache/quoll/kernel"));
    assert_eq!(quoll(job), "/dev/loop0");
    // A failure leaves the kernel in place.
    assert!(quoll("kernel fetch no-such-package").ends_with("\n1"));
    assert!(quoll("kernel unpack repository/meta.deb").contains("no x86-64 Linux kernel"));
    scratch.run("ls cache/quoll/kernel/boot/vmlinuz-*; ! ls cache/quoll/kernel.partial");

    // Without depmod, Quoll writes the same indexes itself.
    let indexes = "cd cache/quoll/kernel/usr/lib/modules/*; cat modules.devname modules.alias modules.dep | grep -v '^#' | tr ' ' '\\n' | sort | cksum";
    let by_depmod = scratch.run(indexes);
    scratch.write("inner", format!(
        "mount --bind empty /usr/sbin; [ -L /sbin ] || mount --bind empty /sbin; PATH=/usr/bin:/bin '{}' kernel unpack linux.pkg.tar",
        quoll_tests::quoll().display()
    ).as_bytes());
    scratch.run("XDG_CACHE_HOME=$PWD/cache unshare --mount sh inner; ! ls cache/quoll/kernel/usr/lib/modules/*/*.bin");
    assert_eq!(scratch.run(indexes), by_depmod);
    assert_eq!(quoll(job), "/dev/loop0");

    let steps = format!(
        "XDG_CACHE_HOME=$PWD/cache PATH=$PWD/tools '{}' kernel fetch 2>&1 || true",
        quoll_tests::quoll().display()
    );
    assert!(scratch.run(&steps).contains("dnf download kernel-core"));
}
