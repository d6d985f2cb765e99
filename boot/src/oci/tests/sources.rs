//! Finding an image in layouts and archives, and verifying it.

use serde_json::{Value, json};

use super::fixture::{Fixture, assert_fails, config, layer, listing};
use crate::oci::digest::Digest;

/// Adds an image with the one file `name`, and returns its descriptor with `fields` added.
fn entry(fixture: &Fixture, name: &str, fields: Value) -> Value {
    let layers = [layer(name)];
    let mut entry = fixture.manifest(&config(&layers), &layers);
    entry.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    entry
}

fn on(platform: &str) -> Value {
    let parts = Vec::from_iter(platform.split('/'));
    json!({"platform": {"os": parts[0], "architecture": parts[1], "variant": parts.get(2)}})
}

#[test]
fn an_image_is_selected_by_its_tag_or_position() {
    let fixture = Fixture::new();
    let tagged = |tag| json!({"annotations": {"org.opencontainers.image.ref.name": tag}});
    fixture.set_index(&[entry(&fixture, "a", tagged("one")), entry(&fixture, "b", tagged("r:2"))]);
    fixture.shell("tar -czf oci.tgz -C layout .");
    for source in ["oci:./layout", "oci-archive:./oci.tgz", "docker-archive:./oci.tgz"] {
        for (selector, expected) in [("one", "a="), ("r:2", "b="), ("@0", "a=")] {
            assert_eq!(listing(&fixture.open(&format!("{source}:{selector}")).unwrap()), expected);
        }
        assert_fails(fixture.open(source), "one of these: one, r:2");
        assert_fails(fixture.open(&format!("{source}:two")), "the images are: one, r:2");
    }
    assert_fails(fixture.open("oci:./oci.tgz"), "use oci-archive:");
    assert_fails(fixture.open("oci-archive:./layout"), "use oci:");
}

#[test]
fn a_tag_that_two_images_share_selects_neither() {
    let fixture = Fixture::new();
    // These are the annotations that `docker save` writes.
    let named = |name: &str| {
        json!({"annotations": {
            "org.opencontainers.image.ref.name": "latest",
            "io.containerd.image.name": format!("r.example/{name}:latest"),
        }})
    };
    fixture.set_index(&[entry(&fixture, "a", named("a")), entry(&fixture, "b", named("b"))]);
    assert_fails(fixture.open("oci:./layout:latest"), "r.example/a:latest, r.example/b:latest");
    assert_eq!(listing(&fixture.open("oci:./layout:r.example/b").unwrap()), "b=");

    // A layout with only one image needs no tag, even if that image has two names.
    fixture.set_index(&[entry(&fixture, "a", named("a")), entry(&fixture, "a", named("b"))]);
    assert_eq!(listing(&fixture.open("oci:./layout").unwrap()), "a=");
}

#[test]
fn the_best_platform_is_chosen() {
    let fixture = Fixture::new();
    let platforms = [
        "unknown/unknown",
        "linux/arm/v7",
        "windows/amd64",
        "linux/386",
        "linux/amd64/v3",
        "linux/amd64",
    ];
    let entries = platforms.map(|name| entry(&fixture, &name.replace('/', "-"), on(name)));
    for (count, expected) in [(6, "linux-amd64="), (5, "linux-amd64-v3="), (4, "linux-386=")] {
        let index = fixture.blob(json!({"manifests": entries[..count]}).to_string());
        for top_level in [&entries[..count], &[index]] {
            fixture.set_index(top_level);
            assert_eq!(listing(&fixture.open("oci:./layout").unwrap()), expected);
        }
    }
    fixture.set_index(&entries[..3]);
    assert_fails(fixture.open("oci:./layout"), "is for linux/arm/v7, windows/amd64; use one");
    fixture.set_index(&[fixture.manifest(&json!({"architecture": "arm64"}), &[])]);
    assert_fails(fixture.open("oci:./layout"), "is for linux/arm64");
}

#[test]
fn both_formats_of_docker_save_are_read() {
    let fixture = Fixture::new();
    let layers = [layer("a=1"), layer("a=2 b=2"), layer("a=1")];
    let mut config = config(&layers);
    config["config"] = json!({"Env": ["A=b"], "Cmd": ["sh"], "Entrypoint": null, "User": ""});
    let hex = |bytes: &[u8]| Digest::sha256(bytes).hex().to_owned();
    let id = hex(config.to_string().as_bytes());

    // The old format has a directory for each layer, and a link for one that is repeated.
    fixture.shell("mkdir -p old/1 old/2 old/3; ln -s ../1/layer.tar old/3");
    fixture.write("old/1/layer.tar", &layers[0]);
    fixture.write("old/2/layer.tar", &layers[1]);
    fixture.write(&format!("old/{id}.json"), config.to_string());
    let paths = ["1/layer.tar", "2/layer.tar", "3/layer.tar"];
    let image =
        json!({"Config": format!("{id}.json"), "RepoTags": ["app:latest"], "Layers": paths});
    fixture.write("old/manifest.json", json!([image]).to_string());
    fixture.shell("cd old; tar -cf ../old.tar *.json 1 2 3");

    fixture.set_index(&[fixture.manifest(&config, &layers)]);
    let paths = layers.each_ref().map(|layer| format!("blobs/sha256/{}", hex(layer)));
    let image = json!({"Config": format!("blobs/sha256/{id}"), "RepoTags": null, "Layers": paths});
    fixture.write("layout/manifest.json", json!([image]).to_string());
    fixture.shell("tar -czf new.tgz -C layout .");

    for reference in [
        "docker-archive:./old.tar",
        "docker-archive:./old.tar:docker.io/library/app",
        "./old.tar",
        "docker-archive:./new.tgz:@0",
        "./new.tgz",
    ] {
        fixture.shell("rm -rf cache");
        let image = fixture.open(reference).unwrap();
        assert_eq!((listing(&image), &*image.id), ("a=1 b=2".into(), &*format!("sha256:{id}")));
        assert_eq!(image.config.cmd.unwrap(), ["sh"]);
    }
    fixture.shell("rm -r cache; cd old; cp 2/layer.tar 1; tar -cf ../old.tar .");
    assert_fails(fixture.open("docker-archive:./old.tar"), "layer 1 of 3: after decompression");
    fixture.shell(&format!("cd old; echo >>{id}.json; tar -cf ../old.tar ."));
    assert_fails(fixture.open("docker-archive:./old.tar"), "damaged or forged");
}

#[test]
fn every_blob_is_verified() {
    let fixture = Fixture::new();
    let layers = [layer("a=1")];
    fixture.set_image(&layers);
    let blobs = fixture.shell("ls layout/blobs/sha256/*");
    assert_eq!(blobs.lines().count(), 3);
    for blob in blobs.lines() {
        fixture.shell(&format!("printf X | dd of={blob} bs=1 seek=9 conv=notrunc status=none"));
        assert_fails(fixture.open("oci:./layout"), "damaged or forged");
        fixture.shell(&format!("echo >>{blob}"));
        assert_fails(fixture.open("oci:./layout"), "bytes instead of");
        fixture.set_image(&layers);
    }
    fixture.set_index(&[fixture.manifest(&config(&[layer("a=2")]), &layers)]);
    assert_fails(fixture.open("oci:./layout"), "after decompression: the digest is");
    fixture.set_index(&[fixture.manifest(&config(&[]), &layers)]);
    assert_fails(fixture.open("oci:./layout"), "1 layers, but 0 diff IDs");
}

#[test]
fn what_is_no_runnable_image_is_refused() {
    let fixture = Fixture::new();
    let typed = |media_type: &str| {
        let mut descriptor = fixture.blob("{}");
        descriptor["mediaType"] = media_type.into();
        descriptor
    };
    for (manifest, words) in [
        (json!({"schemaVersion": 1}), "schema 1"),
        (json!({"config": typed("application/vnd.cncf.helm.config.v1+json")}), "not a container"),
        (json!({"config": fixture.blob("{}"), "layers": [typed("tar+encrypted")]}), "encrypted"),
        (json!({"config": fixture.blob("{}"), "manifests": []}), "invalid manifest"),
    ] {
        fixture.set_index(&[fixture.blob(manifest.to_string())]);
        assert_fails(fixture.open("oci:./layout"), words);
    }
}
