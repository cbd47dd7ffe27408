//! Finds the cabinets of a set. Each names the one before it and the one behind it.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::siblings::AnyCase;
use super::{Siblings, Volumes, may_have_stub, open_volume};
use crate::base::error::Result;
use crate::format::cab::Header;
use crate::source::Source;

/// The way from a cabinet to its neighbour.
#[derive(Clone, Copy)]
enum Direction {
    Back = -1,
    Forward = 1,
}

/// The cabinets around `named`, which is called `name`, up to the first that is missing on each side.
/// `None` if it is in no set.
pub fn find(siblings: &dyn Siblings, name: &[u8], named: &Source) -> Result<Option<Volumes>> {
    if header_of(name, named)?.is_none_or(|header| header.previous.is_none() && header.next.is_none()) {
        return Ok(None);
    }
    let lookup = AnyCase::new(siblings);
    let mut names = VecDeque::from([OsString::from_vec(name.into())]);
    for direction in [Direction::Back, Direction::Forward] {
        let mut last = header_of(name, named)?.map(|header| (OsString::from_vec(name.into()), header));
        while let Some((name, header)) = &last {
            last = neighbour(&lookup, name.as_bytes(), header, direction)?;
            match (&last, direction) {
                // Cabinets that name each other in a circle would go on for ever.
                (Some((name, _)), _) if names.contains(name) => break,
                (Some((name, _)), Direction::Back) => names.push_front(name.clone()),
                (Some((name, _)), Direction::Forward) => names.push_back(name.clone()),
                (None, _) => {}
            }
        }
    }
    let file_name = names[0].as_bytes().into();
    Ok(Some(Volumes { is_split: true, ..Volumes::whole(siblings.join(names.into())?, file_name) }))
}

fn header_of(name: &[u8], source: &Source) -> Result<Option<Header>> {
    if may_have_stub(name) { Header::search(source, 0) } else { Header::at(source, 0) }
}

/// The cabinet next to the one that is called `name` and has `header`, if there is one and it is found.
///
/// If no file has the name that is stated, the set may have been renamed, so `name` is counted on.
fn neighbour(
    lookup: &AnyCase<'_>,
    name: &[u8],
    header: &Header,
    direction: Direction,
) -> Result<Option<(OsString, Header)>> {
    let stated = match direction {
        Direction::Back => &header.previous,
        Direction::Forward => &header.next,
    };
    let Some(stated) = stated.as_ref().and_then(|path| path.rsplit(|byte| b"/\\".contains(byte)).next())
    else {
        return Ok(None);
    };
    for (candidate, is_stated) in [(Some(stated.to_vec()), true), (counted_on(name, direction), false)] {
        let Some(found) = candidate.and_then(|candidate| lookup.find(&candidate)) else { continue };
        let Some(other) = header_of(found.as_bytes(), &open_volume(lookup.siblings, &found)?)? else {
            continue;
        };
        let is_in_set = other.set_id == header.set_id;
        let is_in_turn = header.index.checked_add_signed(direction as i16) == Some(other.index);
        if (is_in_set && is_in_turn) || (is_stated && (is_in_set || is_in_turn)) {
            return Ok(Some((found, other)));
        }
    }
    Ok(None)
}

/// `name` with its last number one higher or lower, in at least as many digits.
fn counted_on(name: &[u8], direction: Direction) -> Option<Vec<u8>> {
    let end = name.iter().rposition(u8::is_ascii_digit)? + 1;
    let width = name[..end].iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
    let digits = str::from_utf8(&name[end - width..end]).ok()?;
    let number = digits.parse::<u64>().ok()?.checked_add_signed(direction as i64)?;
    let padded = if digits.starts_with('0') { width } else { 0 };
    Some([&name[..end - width], format!("{number:0padded$}").as_bytes(), &name[end..]].concat())
}
