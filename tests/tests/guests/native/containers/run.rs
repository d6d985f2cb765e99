//! Tests of `quoll run --root` with container images.

use quoll_tests::{Guest, Network, Scratch};

use super::{create_layout, script};
use crate::run::run;

#[test]
fn an_ordinary_user_runs_an_oci_image_on_the_cloud_kernel_as_docker_would() {
    let scratch = Scratch::default();
    create_layout(&scratch);
    scratch.run(&script(
        "umoci config --image layout:app --tag job --config.user app --config.workingdir /new/dir \
             --config.env WORD=image --config.entrypoint sh --config.entrypoint -c \
             --config.cmd 'echo $WORD $HOME $PWD $(id -u) $(id -g)'
         skopeo copy -q oci:layout:job docker-archive:docker.tar
         mkdir out; cp -r base oci:plain; echo directory >oci:plain/marker",
    ));
    let run = format!("unshare --map-user 1234 --map-group 56 {} --warm", run(Guest::CLOUD));
    for (arguments, expected) in [
        ("--root oci:layout:job", "image /home/app /new/dir 1234 5678"),
        ("--root docker-archive:docker.tar -e WORD=own -u 0 -C ..", "own /root /new 0 0"),
        (
            "--root docker.tar --share out:/out 'cat /srv/greeting >/out/file'; cat out/file",
            "hello",
        ),
        ("--root oci:layout:job --entrypoint id -- -u", "1234"),
        ("--root oci:layout:job --entrypoint '' cat /srv/greeting", "hello"),
        ("--root oci:layout:app sh -c 'id -u; echo $PWD'", "0\n/"),
        ("--root oci:plain cat /marker", "directory"),
        ("--root oci:layout:missing 2>/dev/null || echo $?", "125"),
    ] {
        assert_eq!(scratch.run(&script(&format!("{run} {arguments}"))), expected, "{arguments}");
    }
}

#[test]
fn an_image_is_pulled_from_a_registry_and_run_inside_the_sandbox() {
    let _network = Network::enter();
    let scratch = Scratch::default();
    create_layout(&scratch);
    let config = "{version: 0.1, storage: {filesystem: {rootdirectory: storage}}, \
                  http: {addr: '127.0.0.1:5000'}}";
    scratch.write("registry.yml", config.as_bytes());
    let run = format!("unshare --map-user 1234 --map-group 56 {} --warm", run(Guest::CLOUD));
    let output = scratch.run(&script(&format!(
        "docker-registry serve registry.yml >/dev/null 2>&1 &
         trap \"kill $!\" EXIT
         image=docker://127.0.0.1:5000/app
         for attempt in $(seq 100); do
             skopeo copy -q --dest-tls-verify=false oci:layout:app $image && break
             sleep 0.2
         done
         {run} --root $image cat /srv/greeting
         {run} --root $image cat /srv/greeting
         {run} --root $image:missing true || echo $?"
    )));
    assert_eq!(output, "hello\nhello\n125");
}
