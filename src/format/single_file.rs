//! A compressed file that is no archive, shown as a directory that holds it.

use super::stream::{self, Layout, Stream};
use super::{Data, Entry, Job, Kind, Metadata, Opened, Plan, Reader, Writer};
use crate::base::error::Result;
use crate::base::time::Timestamp;
use crate::method::{InheritedMethod, Options};
use crate::source::Source;

struct SingleFile {
    stream: Stream,
    /// Only gzip can store one.
    modified: Option<Timestamp>,
}

/// Shows all of `stream`, which was decoded from `source`, as one entry.
pub fn open(stream: Stream, source: &Source) -> Result<Opened> {
    if let Some((0, error)) = stream.decoded.first_damage().filter(|_| stream.defect.is_some()) {
        return Err(error);
    }
    let seconds = stream::gzip_header(source).and_then(|(header, _)| header.mtime);
    let modified = seconds.map(|seconds| Timestamp::new(seconds.into(), 0));
    let (decoded, defect) = (stream.decoded.clone(), stream.read_only_reason());
    Ok(Opened::writable(SingleFile { stream, modified }, decoded, defect))
}

impl Reader for SingleFile {
    /// The entry has no name, and so is given the archive's.
    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        // One more byte, which cannot be read, keeps a program from taking a part for the whole.
        let size = self.stream.size + u64::from(self.stream.defect.is_some());
        let metadata = Metadata { modified: self.modified, ..Metadata::default() };
        visit(Entry { path: Vec::new(), kind: Kind::File, metadata, data: Data::Stored(0..size) })
    }

    fn dominant_method(&self) -> Option<InheritedMethod> {
        self.stream.dominant_method()
    }

    fn is_damaged(&self) -> bool {
        self.stream.defect.is_some()
    }
}

impl Writer for SingleFile {
    /// Other files never reach the archive, so any name will do.
    fn can_store_name(&self, _: &[u8], _: &Options) -> bool {
        true
    }

    fn plan<'a>(&'a self, job: &'a Job<'a>) -> Result<Box<dyn Plan + 'a>> {
        let mut layout = Layout::default();
        for index in 0..job.items.len() {
            layout.push_item(job, index, std::slice::from_ref(&(0..u64::MAX)));
        }
        self.stream.plan(job, layout)
    }
}
