use super::*;

fn failure(disk: &str, action: &str) -> Announcement {
    let data = Json::object([("qom-path", disk.into()), ("action", action.into())]);
    Announcement { name: "BLOCK_IO_ERROR", time: SystemTime::UNIX_EPOCH, data }
}

#[test]
fn each_disk_has_one_event_a_second_and_the_newest_waits_but_no_stop_does() {
    let (mut pacer, start) = (Pacer::default(), Instant::now());
    for (disk, action, passes) in [
        ("a", "report", true),
        ("a", "report", false),
        ("a", "ignore", false),
        ("a", "stop", true),
        ("a", "stop", true),
        ("b", "report", true),
    ] {
        assert_eq!(pacer.admit(failure(disk, action), start).is_some(), passes, "{disk} {action}");
    }
    assert_eq!(pacer.next_due(), Some(start + PERIOD));
    assert!(pacer.take_due(start + PERIOD / 2).is_empty());
    let due = Vec::from_iter(pacer.take_due(start + PERIOD).into_iter().map(|event| event.data));
    assert_eq!(due, [failure("a", "ignore").data]);
    assert_eq!(pacer.next_due(), None);

    assert!(pacer.admit(failure("b", "report"), start + PERIOD).is_some());
    assert!(pacer.admit(failure("a", "report"), start + PERIOD).is_none());
    assert_eq!(pacer.take_due(start + 2 * PERIOD).len(), 1);
    assert!(pacer.take_due(start + 3 * PERIOD).is_empty() && pacer.0.is_empty());
}
