//! The accelerator's statistics.

use quoll_vmm::{Counter, CounterValue};

use crate::context::Call;
use crate::error::Result;
use crate::hmp::Words;
use crate::topics::machine::queries::cpu_path;
use crate::wire::{Json, Wire, enumeration, object};

enumeration! {
    pub(super) enum Target { Vm = "vm", Vcpu = "vcpu", }
    pub(super) enum Provider { Kvm = "kvm", }
}

object! {
    pub(super) struct Wanted { provider: Provider, names: Option<Vec<String>>, }
    pub(super) struct Filter { target: Target, providers: Option<Vec<Wanted>>, vcpus: Option<Vec<String>>, }
    pub(super) struct Statistic { name: String, value: Json, }
    pub(super) struct Statistics { provider: Provider, qom_path: Option<String>, stats: Vec<Statistic>, }
}

fn statistic(counter: Counter) -> Option<Statistic> {
    let value = match counter.value {
        CounterValue::Number(value) => value.encode(),
        CounterValue::Flag(value) => value.encode(),
        CounterValue::Histogram(values) => values.encode(),
        _ => return None,
    };
    Some(Statistic { name: counter.name, value })
}

pub(super) fn query(call: &mut Call, filter: Filter) -> Result<Vec<Statistics>> {
    let is_listed = |list: &Option<Vec<String>>, name: &String| {
        list.as_ref().is_none_or(|list| list.contains(name))
    };
    let is_wanted = |name: &String| {
        filter
            .providers
            .as_ref()
            .is_none_or(|all| all.iter().any(|one| is_listed(&one.names, name)))
    };
    let owners: Vec<_> = match filter.target {
        Target::Vm => vec![None],
        Target::Vcpu => (0..)
            .take(call.vm.vcpus()?.len())
            .filter(|&index| is_listed(&filter.vcpus, &cpu_path(index)))
            .map(Some)
            .collect(),
    };
    let mut results = Vec::new();
    for owner in owners {
        let stats: Vec<_> = call
            .vm
            .counters(owner)?
            .into_iter()
            .filter(|counter| is_wanted(&counter.name))
            .filter_map(statistic)
            .collect();
        if !stats.is_empty() {
            results.push(Statistics {
                provider: Provider::Kvm,
                qom_path: owner.map(cpu_path),
                stats,
            });
        }
    }
    Ok(results)
}

pub(super) fn describe(call: &mut Call, words: &mut Words<'_>) -> Result<String> {
    let filter = Filter {
        target: words.take("target")?,
        providers: None,
        vcpus: Some(vec![cpu_path(call.cpu)]),
    };
    let stats = query(call, filter)?.into_iter().flat_map(|result| result.stats);
    Ok(stats.map(|statistic| format!("{}: {}\n", statistic.name, statistic.value)).collect())
}
