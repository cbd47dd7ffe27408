//! Undoes a block's entropy coding: Huffman codes, runs of zeros, and move-to-front.

use super::BLOCK_UNIT;
use super::bits::BitReader;

/// The most bits of a Huffman code.
const MAX_CODE_LEN: u32 = 20;
/// The most bits of a code that is decoded by a single look-up.
const TABLE_BITS: u32 = 10;

/// How many symbols one selector picks the code for.
const GROUP_SIZE: usize = 50;

const MAX_BLOCK_LEN: usize = 9 * BLOCK_UNIT;

/// Reads from the symbol map to the end-of-block symbol, and returns the BWT's output. `None` if the
/// data is damaged.
pub fn read(bits: &mut BitReader<'_>) -> Option<Vec<u8>> {
    let used = read_symbol_map(bits);
    let (code_count, selector_count) = (bits.take(3) as usize, bits.take(15) as usize);
    if used.is_empty() || !(2..=6).contains(&code_count) {
        return None;
    }
    let selectors = read_selectors(bits, selector_count, code_count)?;
    let codes =
        (0..code_count).map(|_| HuffmanTable::read(bits, used.len() + 2)).collect::<Option<Vec<_>>>()?;

    let mut mtf_list = [0; 256];
    mtf_list[..used.len()].copy_from_slice(&used);
    let (mut last_column, mut run, mut weight) = (Vec::new(), 0, 1);
    for selector in selectors {
        let code = &codes[usize::from(selector)];
        for _ in 0..GROUP_SIZE {
            let symbol = code.decode(bits)?;
            // RUNA and RUNB are the digits 1 and 2 of a run's length, in bijective base two.
            if symbol < 2 {
                run += weight << symbol;
                weight *= 2;
                if run > MAX_BLOCK_LEN {
                    return None;
                }
                continue;
            }
            if last_column.len() + run > MAX_BLOCK_LEN {
                return None;
            }
            last_column.resize(last_column.len() + run, mtf_list[0]);
            (run, weight) = (0, 1);
            // The last symbol of the alphabet is the end of the block.
            if symbol > used.len() {
                return Some(last_column);
            }
            last_column.push(move_to_front(&mut mtf_list, symbol - 1));
        }
        if bits.overran() {
            return None;
        }
    }
    None
}

/// Reads the symbol map, which says what byte values occur: a bit for each range of 16, then 16 bits
/// for each range in use.
fn read_symbol_map(bits: &mut BitReader<'_>) -> Vec<u8> {
    let rows: Vec<u8> = (0..16).filter(|_| bits.flag()).collect();
    rows.iter().flat_map(|row| 16 * row..=16 * row + 15).filter(|_| bits.flag()).collect()
}

/// Reads which Huffman code each group of symbols uses. Selectors are MTF indices in unary.
fn read_selectors(bits: &mut BitReader<'_>, count: usize, code_count: usize) -> Option<Vec<u8>> {
    let mut mtf_list = std::array::from_fn(|code| code as u8);
    let mut selectors = Vec::new();
    for _ in 0..count {
        let index = (0..code_count).find(|_| !bits.flag())?;
        selectors.push(move_to_front(&mut mtf_list, index));
    }
    Some(selectors)
}

/// Moves the value at `index` to the front of the MTF list, and returns it.
#[inline]
fn move_to_front(mtf_list: &mut [u8; 256], index: usize) -> u8 {
    let value = mtf_list[index];
    match mtf_list.first_chunk_mut() {
        // Most indices are small, and a shift is much faster than a call to move memory.
        Some(front) if index < 16 => {
            let (old, moved) = (u128::from_le_bytes(*front), u128::MAX >> (120 - 8 * index));
            *front = (old & !moved | old << 8 & moved | u128::from(value)).to_le_bytes();
        }
        _ => {
            mtf_list.copy_within(..index, 1);
            mtf_list[0] = value;
        }
    }
    value
}

/// A canonical Huffman code. A faulty one fails only when it is used, or by the block's CRC.
struct HuffmanTable {
    /// For each short prefix, the symbol times 32 plus its length. Zero if the code is longer.
    table: [u16; 1 << TABLE_BITS],
    /// The long codes in order: the prefix of [`MAX_CODE_LEN`] bits past each, and its entry.
    long: Vec<(u32, u16)>,
}

impl HuffmanTable {
    /// Reads the code lengths of `symbols` symbols, each stored as steps up or down from the one
    /// before.
    fn read(bits: &mut BitReader<'_>, symbols: usize) -> Option<Self> {
        let mut len = bits.take(5) as u32;
        let mut order = Vec::with_capacity(symbols);
        for symbol in 0..symbols as u16 {
            loop {
                if !(1..=MAX_CODE_LEN).contains(&len) {
                    return None;
                }
                if !bits.flag() {
                    break;
                }
                len = if bits.flag() { len - 1 } else { len + 1 };
            }
            order.push((len, symbol));
        }
        order.sort_unstable();
        let mut code = Self { table: [0; _], long: Vec::new() };
        let mut start = 0;
        for (len, symbol) in order {
            let (end, entry) = (start + (1 << (MAX_CODE_LEN - len)), symbol << 5 | len as u16);
            let slot = |prefix: u32| (prefix >> (MAX_CODE_LEN - TABLE_BITS)) as usize;
            match code.table.get_mut(slot(start)..slot(end)) {
                Some(slots) if len <= TABLE_BITS => slots.fill(entry),
                _ => code.long.push((end, entry)),
            }
            start = end;
        }
        Some(code)
    }

    /// Reads one symbol. `None` if the next bits are no code.
    #[inline]
    fn decode(&self, bits: &mut BitReader<'_>) -> Option<usize> {
        let prefix = bits.peek(MAX_CODE_LEN) as u32;
        let entry = match self.table[(prefix >> (MAX_CODE_LEN - TABLE_BITS)) as usize] {
            0 => self.long.get(self.long.partition_point(|&(end, _)| end <= prefix))?.1,
            entry => entry,
        };
        bits.position += usize::from(entry & 31);
        Some(usize::from(entry >> 5))
    }
}
