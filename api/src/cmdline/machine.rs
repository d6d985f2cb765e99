//! The options that shape the machine itself.

use std::ffi::OsStr;

use quoll_vmm::Topology;

use super::params::Params;
use crate::error::{Result, refuse};

pub(super) fn machine(mut params: Params) -> Result<()> {
    if let Some(name) = params.text("type")
        && !(name == "pc"
            || name == "q35"
            || name.starts_with("pc-i440fx-")
            || name.starts_with("pc-q35-"))
    {
        refuse!("unsupported machine type '{name}'; use pc or q35");
    }
    params
        .text("accel")
        .map_or(Ok(()), |list| accelerators(&Vec::from_iter(list.split(':').map(String::from))))?;
    params.finish()
}

pub(super) fn accel(value: &OsStr) -> Result<String> {
    let mut params = Params::parse(value, "accel");
    let name = params.require_text("accel")?;
    params.finish().map(|()| name)
}

/// Checks a list in order of preference.
pub(super) fn accelerators(list: &[String]) -> Result<()> {
    if let Some(first) = list.first().filter(|_| !list.iter().any(|name| name == "kvm")) {
        refuse!("the accelerator '{first}' is not available; use kvm");
    }
    Ok(())
}

pub(super) fn cpu(value: &OsStr) -> Result<()> {
    let mut params = Params::parse(value, "model");
    params.choice("model", &[("host", ()), ("max", ())])?;
    params.finish()
}

pub(super) fn memory(mut params: Params) -> Result<Option<u64>> {
    let size = params.size("size", 1 << 20)?;
    params.finish().map(|()| size)
}

/// Fills in what is left out as QEMU does: spare vCPUs become cores, then sockets, then threads.
pub(super) fn topology(mut params: Params) -> Result<Topology> {
    let mut count = |key| match params.number::<u32>(key)? {
        Some(0) => refuse!("'{key}' must be greater than zero"),
        count => Ok(count),
    };
    let (cpus, sockets, cores, threads) =
        (count("cpus")?, count("sockets")?, count("cores")?, count("threads")?);
    let most = count("maxcpus")?;
    params.finish()?;
    let given = [sockets, cores, threads].into_iter().flatten().fold(1, u32::saturating_mul);
    let mut spare = Some(cpus.map_or(1, |cpus| cpus / given));
    let mut fill = |count: Option<u32>| count.or_else(|| spare.take()).unwrap_or(1);
    let (cores, sockets, threads) = (fill(cores), fill(sockets), fill(threads));
    let topology = Topology::new(sockets, cores, threads);
    if let Some(cpus) = cpus.filter(|&cpus| cpus != topology.count()) {
        refuse!("sockets × cores × threads must come to {cpus}, the number of vCPUs");
    }
    if most.is_some_and(|most| most != topology.count()) {
        refuse!("Quoll cannot plug in vCPUs; leave maxcpus out");
    }
    Ok(topology)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_smp_leaves_out_is_filled_in_as_by_qemu() {
        for (text, expected) in [
            ("", Some((1, 1, 1))),
            ("4", Some((1, 4, 1))),
            ("8,sockets=2", Some((2, 4, 1))),
            ("8,cores=2", Some((4, 2, 1))),
            ("8,threads=2", Some((1, 4, 2))),
            ("8,sockets=2,cores=2", Some((2, 2, 2))),
            ("sockets=2,threads=2", Some((2, 1, 2))),
            ("3,sockets=2", None),
            ("2,sockets=2,cores=2,threads=1", None),
            ("0", None),
        ] {
            let expected =
                expected.map(|(sockets, cores, threads)| Topology::new(sockets, cores, threads));
            assert_eq!(topology(Params::parse(text, "cpus")).ok(), expected, "{text}");
        }
    }
}
