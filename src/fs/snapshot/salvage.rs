//! Cuts a damaged inner level down to what can still be read, so that an export gets its edits out.

use std::collections::HashMap;
use std::io;

use super::LevelSnapshot;
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::format::{Changes, Contents, Kind};

impl LevelSnapshot {
    /// Reads every item, and leaves out those that fail. Returns their paths in this level, each with its error.
    pub fn leave_out_unreadable(&mut self, progress: &Progress) -> Result<Vec<(Vec<u8>, Error)>> {
        let mut unreadable = Vec::new();
        let mut errors: HashMap<Vec<u8>, Error> = HashMap::new();
        for (index, item) in self.items().iter().enumerate().filter(|(_, item)| !item.is_hidden) {
            progress.check()?;
            let error = match &item.kind {
                Kind::HardLink(target) => errors.get(target).cloned(),
                _ => io::copy(&mut self.read(index, 0..item.size), &mut io::sink()).err().map(Error::from),
            };
            if let Some(error) = error {
                if !error.is_unreadable_data() {
                    return Err(error);
                }
                errors.insert(item.path.clone(), error.clone());
                unreadable.push((item.path.clone(), error));
            }
        }

        let list = &mut self.item_list;
        let items = std::mem::take(&mut list.items).into_iter().zip(std::mem::take(&mut list.backings));
        (list.items, list.backings) =
            items.filter(|(item, _)| !item.is_hidden && !errors.contains_key(&item.path)).unzip();
        list.ambiguous.clear();
        // A tar's headers lie between its files, so they are no more to be trusted than those.
        if self.archive.kind.is_sequential() {
            for item in &mut list.items {
                item.origin = None;
                item.changes = Changes::all();
            }
        }
        Ok(unreadable)
    }
}
