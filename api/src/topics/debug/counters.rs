//! The accelerator's statistics.

use quoll_vmm::{Accel, Counter, CounterKind, CounterUnit, CounterValue};

use crate::context::Call;
use crate::error::Result;
use crate::hmp::Words;
use crate::topics::machine::queries::cpu_path;
use crate::wire::{Json, Wire, enumeration, object};

enumeration! {
    pub(super) enum Target { Vm = "vm", Vcpu = "vcpu", }
    pub(super) enum Provider { Kvm = "kvm", }
    pub(super) enum Kind {
        Cumulative = "cumulative", Instant = "instant", Peak = "peak",
        Linear = "linear-histogram", Log2 = "log2-histogram",
    }
    pub(super) enum Unit { Bytes = "bytes", Seconds = "seconds", Cycles = "cycles", Boolean = "boolean", }
}

object! {
    pub(super) struct Wanted { provider: Provider, names: Option<Vec<String>>, }
    pub(super) struct Filter { target: Target, providers: Option<Vec<Wanted>>, vcpus: Option<Vec<String>>, }
    pub(super) struct Statistic { name: String, value: Json, }
    pub(super) struct Statistics { provider: Provider, qom_path: Option<String>, stats: Vec<Statistic>, }
    pub(super) struct WhichProvider { provider: Option<Provider>, }
    pub(super) struct Meaning {
        name: String,
        r#type: Kind,
        unit: Option<Unit>,
        base: Option<u8>,
        exponent: i32,
        bucket_size: Option<u32>,
    }
    pub(super) struct Schema { provider: Provider, target: Target, stats: Vec<Meaning>, }
}

fn meaning(counter: Counter) -> Option<Meaning> {
    let (r#type, bucket_size) = match counter.kind {
        CounterKind::Cumulative => (Kind::Cumulative, None),
        CounterKind::Instant => (Kind::Instant, None),
        CounterKind::Peak => (Kind::Peak, None),
        CounterKind::LinearHistogram(width) => (Kind::Linear, Some(width)),
        CounterKind::Log2Histogram => (Kind::Log2, None),
        _ => return None,
    };
    let unit = match counter.unit {
        Some(CounterUnit::Bytes) => Some(Unit::Bytes),
        Some(CounterUnit::Seconds) => Some(Unit::Seconds),
        Some(CounterUnit::Cycles) => Some(Unit::Cycles),
        _ => matches!(counter.value, CounterValue::Flag(_)).then_some(Unit::Boolean),
    };
    let (base, exponent) =
        ((counter.exponent != 0).then_some(counter.base), counter.exponent.into());
    Some(Meaning { name: counter.name, r#type, unit, base, exponent, bucket_size })
}

pub(super) fn schemas(call: &mut Call, _: WhichProvider) -> Result<Vec<Schema>> {
    if call.vm.accel()? != Some(Accel::Kvm) {
        return Ok(Vec::new());
    }
    let schema = |(target, owner)| {
        let stats = call.vm.counters(owner)?.into_iter().filter_map(meaning).collect();
        Ok(Schema { provider: Provider::Kvm, target, stats })
    };
    [(Target::Vcpu, Some(0)), (Target::Vm, None)].into_iter().map(schema).collect()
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
        // QMP knows no other provider.
        _ if call.vm.accel()? != Some(Accel::Kvm) => Vec::new(),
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
