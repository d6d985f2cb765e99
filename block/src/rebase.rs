//! Giving an overlay another backing file, with no change to its disk.

use std::ops::ControlFlow;

use crate::backing::Backing;
use crate::copy::pipeline::Pipeline;
use crate::copy::plan::{Need, Plan};
use crate::copy::{files, is_zero};
use crate::iovec::at_most;
use crate::{BackingFile, Error, ErrorKind, Extent, Image};

impl Image {
    /// Makes the file name another backing file, or none, after taking in each cluster in which
    /// that differs from the old one. `progress` hears how many bytes of the disk are done.
    ///
    /// The disk reads the same at every moment, after a failure or a crash too. Internal snapshots
    /// get no such care: where they have no data, they show the new backing file.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// # std::env::set_current_dir(&folder)?;
    /// use quoll_block::{BackingFile, CreateOptions, Format};
    ///
    /// std::fs::write("base.raw", [7; 4096])?;
    /// let base = BackingFile::new("base.raw", Format::Raw);
    /// let mut image = CreateOptions::new(Format::Qcow2).backing(base).create("disk.qcow2")?;
    /// image.rebase(None, drop)?;
    /// std::fs::write("base.raw", [0; 4096])?;
    ///
    /// let mut bytes = [0; 4096];
    /// image.read_at(&mut bytes, 0)?;
    /// assert_eq!(bytes, [7; 4096]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn rebase(
        &mut self,
        name: Option<&BackingFile>,
        progress: impl FnMut(u64) + Send,
    ) -> Result<(), Error> {
        let new = self.prepare_rebase(name).map_err(|kind| self.error(kind))?;
        self.take_in_differences(new.as_ref(), progress)?;
        // This makes the clusters durable before the name changes. The new file is not opened again,
        // since an NBD server may take just one client.
        let changed = self.layer.qcow2_mut().map_or(Ok(()), |top| top.set_backing(name, new));
        changed.map_err(|kind| self.error(kind))
    }

    fn prepare_rebase(&mut self, name: Option<&BackingFile>) -> Result<Option<Backing>, ErrorKind> {
        if self.is_read_only() {
            return Err(ErrorKind::ReadOnly);
        }
        let (ours, options) = ([files(&*self.layer).next().flatten()], &self.options);
        let new = name.map(|name| Backing::open(self.path(), name, options, &ours)).transpose()?;
        let top = self.layer.qcow2_mut().ok_or(ErrorKind::NeedsQcow2("a backing file"))?;
        top.expect_backing(new.as_ref().map_or(0, Backing::size));
        Ok(new)
    }

    fn take_in_differences(
        &self,
        new: Option<&Backing>,
        mut progress: impl FnMut(u64) + Send,
    ) -> Result<(), Error> {
        let (size, cluster) = (self.size(), self.cluster_size().unwrap_or(512));
        let cluster_len = at_most(usize::MAX, cluster);
        let chain = self.chain()?;
        // The depth from which the old chain is the new one. One file can be opened in two formats,
        // and through a link in another folder it can have other backing files.
        let shared_from = new.and_then(Backing::layer).and_then(|new| {
            (1..chain.len()).find(|depth| {
                chain[*depth].format == new.format()
                    && files(new).all(|file| file.is_some())
                    && files(&*self.layer).skip(*depth).eq(files(new))
            })
        });
        let survey = |offset| {
            let old = self.extent(offset, size - offset)?;
            if old.depth.is_some_and(|at| at == 0 || shared_from.is_some_and(|from| at >= from)) {
                return Ok((Need::Nothing, old.len));
            }
            let bytes = offset..offset + old.len;
            let new = new.map_or(Ok(Extent::absent(old.len)), |new| new.extent(bytes));
            let new = new.map_err(|kind| self.error(kind))?;
            Ok((if old.zero && new.zero { Need::Nothing } else { Need::Reading }, new.len))
        };
        // Version 2 can hide a backing file only behind data.
        let marks_zeros = chain[0].qcow2.as_ref().is_some_and(|header| header.version > 2);

        let pipeline = Pipeline::new(&[self]);
        pipeline.run(
            Plan::new(size, cluster, pipeline.chunk, survey),
            |stretch, memory| {
                if stretch.need != Need::Reading {
                    return Ok(Vec::new());
                }
                let (old, shown) = memory.bytes(2 * stretch.len()).split_at_mut(stretch.len());
                self.read_at(old, stretch.start)?;
                match new {
                    Some(new) => (new.read(&mut (&mut *shown).into(), stretch.start))
                        .map_err(|kind| self.error(kind))?,
                    None => shown.fill(0),
                }
                let pairs = old.chunks(cluster_len).zip(shown.chunks(cluster_len));
                Ok(pairs
                    .map(|(old, shown)| (old != shown).then(|| marks_zeros && is_zero(old)))
                    .collect())
            },
            // For each cluster that differs, whether it is to be marked as zeros.
            |stretch, clusters: Vec<Option<bool>>, memory| {
                let mut start = 0;
                for run in clusters.chunk_by(PartialEq::eq) {
                    let end = (start + run.len() * cluster_len).min(stretch.len());
                    let offset = stretch.start + start as u64;
                    match run[0] {
                        Some(true) => self.write_zeros(offset, (end - start) as u64, true)?,
                        Some(false) => self.write_at(&memory.bytes(end)[start..], offset)?,
                        None => {}
                    }
                    start = end;
                }
                progress(stretch.end);
                Ok(ControlFlow::Continue(()))
            },
        )
    }
}
