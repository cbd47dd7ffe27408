//! The new file table as a whole: the order of its rows, and what one row means for others.
//!
//! The format only asks that rows with data are in the order of the blocks. But py7zr takes the
//! rows of a block to be neighbours, and otherwise extracts bytes into the wrong file. So rows
//! without data come first, as 7-Zip writes them.

use hashbrown::HashMap;

use super::files::{self, ARCHIVE, DIRECTORY, FileRow, FilesInfo};
use super::primitives::id;
use super::row::RowWriter;
use crate::base::error::Result;
use crate::base::memory::large_vec;
use crate::format::order::hoist_directories;
use crate::format::{Changes, Item, Job};

/// The parts of the table, in order. An extractor deletes for an anti item, so files go before directories.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Section {
    Directories,
    EmptyFiles,
    AntiFiles,
    AntiDirectories,
    /// Files that have data, with the row's place among those.
    Data(usize),
    /// Empty files that share their name with an earlier row that has data. Only order tells them apart.
    DuplicateNames,
}

/// Writes `FilesInfo`. `with_data` are the items in the blocks, in order.
pub fn write(
    out: &mut Vec<u8>,
    job: &Job<'_>,
    with_data: impl Iterator<Item = usize>,
    old: &FilesInfo<'_>,
) -> Result<()> {
    let (items, old_rows) = (job.items, old.to_vec()?);
    let mut places = vec![None; items.len()];
    for (place, item) in with_data.enumerate() {
        places[item] = Some(place);
    }
    let writer = RowWriter::new(job, old, &old_rows);
    let mut rows = large_vec(items.len());
    for (item, place) in items.iter().zip(&places) {
        let origin = item.origin.and_then(|origin| old_rows.get(origin as usize));
        rows.push(writer.row(item, origin, place.is_some()));
    }
    revive_anti_directories(&mut rows, items);
    if !old.has(id::WIN_ATTRIBUTES) {
        complete_attributes(&mut rows);
    }

    let order = order(&rows, &places, items);
    // A property that packfs does not know may have a value for each row, which it cannot move.
    let rows_stay = order.iter().map(|&index| items[index].origin).eq((0..old.count as u32).map(Some));
    let mut others = Vec::new();
    for &(id, bytes) in old.others() {
        if rows_stay || id == id::COMMENT {
            others.push((id, bytes));
        } else {
            log::warn!(
                "the unknown 7z file property {id:#x} is dropped, as the entries that it describes have changed"
            );
        }
    }
    let rows: Vec<&FileRow<'_>> = order.into_iter().map(|index| &rows[index]).collect();
    files::write(out, &rows, &others);
    Ok(())
}

/// The indexes of `rows` by section. Within one, they keep their order, but for directories that come too late.
fn order(rows: &[FileRow<'_>], places: &[Option<usize>], items: &[Item]) -> Vec<usize> {
    // For the name of each empty file: whether a row with data has had it so far.
    let mut is_taken: HashMap<&[u8], bool> = rows
        .iter()
        .filter(|row| !row.has_stream && !row.is_directory)
        .map(|row| (&row.name[..], false))
        .collect();
    let mut sections = Vec::with_capacity(rows.len());
    for (row, place) in rows.iter().zip(places) {
        sections.push(match *place {
            Some(place) => {
                is_taken.entry(&row.name).and_modify(|is_taken| *is_taken = true);
                Section::Data(place)
            }
            None if row.is_directory && row.is_anti => Section::AntiDirectories,
            None if row.is_directory => Section::Directories,
            None if is_taken[&row.name[..]] => Section::DuplicateNames,
            None if row.is_anti => Section::AntiFiles,
            None => Section::EmptyFiles,
        });
    }
    let mut order: Vec<usize> = (0..rows.len()).collect();
    order.sort_by_key(|&index| sections[index]);
    let directories = order.partition_point(|&index| sections[index] == Section::Directories);
    hoist_directories(&mut order[..directories], items, |_, _| true);
    order
}

/// An anti directory that has been given something to hold becomes a real one.
fn revive_anti_directories(rows: &mut [FileRow<'_>], items: &[Item]) {
    let is_anti_directory = |index: &usize| rows[*index].is_anti && rows[*index].is_directory;
    let anti_directories: HashMap<&[u8], usize> =
        (0..rows.len()).filter(is_anti_directory).map(|index| (&items[index].path[..], index)).collect();
    if anti_directories.is_empty() {
        return;
    }
    for (index, item) in items.iter().enumerate() {
        if rows[index].is_anti || !item.changes.intersects(Changes::NAME | Changes::DATA) {
            continue;
        }
        for slash in (0..item.path.len()).filter(|&at| item.path[at] == b'/') {
            if let Some(&directory) = anti_directories.get(&item.path[..slash]) {
                rows[directory].is_anti = false;
            }
        }
    }
}

/// Gives every row attributes if one has them, as libarchive misreads a column with gaps.
fn complete_attributes(rows: &mut [FileRow<'_>]) {
    if rows.iter().any(|row| row.attributes.is_some()) {
        for row in rows {
            row.attributes.get_or_insert(if row.is_directory { DIRECTORY } else { ARCHIVE });
        }
    }
}
