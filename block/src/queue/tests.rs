use super::*;
use crate::{Buffer, CreateOptions, Format};

struct Read(Arc<Image>, Buffer, u64);

impl Request for Read {
    fn operation(&mut self) -> (&Image, Operation<'_>) {
        (&self.0, Operation::Read((&mut *self.1).into(), self.2))
    }
}

#[test]
fn a_burst_on_tables_that_are_not_in_memory_takes_few_threads() {
    let folder = tempfile::tempdir().unwrap();
    let (path, places) = (folder.path().join("disk"), (0..128).map(|it: u64| it << 22));
    let image = CreateOptions::new(Format::Qcow2).size(1 << 30).create(&path).unwrap();
    places.clone().for_each(|at| image.write_at(&at.to_le_bytes(), at).unwrap());
    image.close().unwrap();

    // Past the page cache, which would give the tables at once.
    let image = Arc::new(crate::OpenOptions::new().direct(true).open(&path).unwrap());
    let mut queue = Queue::new(Aio::IoUring).unwrap();
    places.for_each(|at| queue.start(Read(image.clone(), Buffer::new(4096), at)));
    for _ in 0..128 {
        let (Read(_, bytes, at), result) = queue.wait().unwrap();
        assert_eq!((&bytes[..8], result.is_ok()), (&at.to_le_bytes()[..], true));
    }
    assert!(queue.is_empty() && queue.workers.threads.len() <= 16);
}

#[test]
fn many_long_reads_of_zeros_take_no_thread() {
    let folder = tempfile::tempdir().unwrap();
    let image = CreateOptions::new(Format::Qcow2).size(1 << 30).create(folder.path().join("disk"));
    let (image, mut queue) = (Arc::new(image.unwrap()), Queue::new(Aio::IoUring).unwrap());
    image.read_at(&mut [0], 0).unwrap();
    // The last is no whole number of vectors.
    for len in [1 << 20, 1 << 20, 4 << 20, (1 << 20) + 5] {
        let mut buffer = Buffer::new(len);
        buffer.fill(7);
        queue.start(Read(image.clone(), buffer, 0));
    }
    for _ in 0..4 {
        let (Read(_, bytes, _), result) = queue.wait().unwrap();
        assert!(result.is_ok() && bytes.iter().all(|it| *it == 0));
    }
    assert!(queue.workers.threads.is_empty());
}
