//! Writes LZX, which no program on Linux does. It compresses nothing, but uses all that the format has.

use fastrand::Rng;

use super::raw::{Record, words};

/// The `typeCompress` of what [`literals`] writes.
pub const LZX: u16 = 0x1003;
const FRAME_SIZE: usize = 32 << 10;
const VERBATIM: usize = 1;
const ALIGNED_OFFSET: usize = 2;
const UNCOMPRESSED: usize = 3;

/// A Huffman code: each symbol's bits and their number.
type Code = Vec<(usize, usize)>;

/// A stream under way.
struct Writer {
    records: Vec<Record>,
    /// The current frame's bytes, and the bits that do not fill a word yet.
    packed: Vec<u8>,
    bits: Vec<bool>,
    /// How many bytes it decodes to so far.
    position: usize,
    /// The lengths of the codes of the literals, the matches and the long matches.
    lengths: [Vec<usize>; 3],
}

fn footer_bits(slot: usize) -> usize {
    (slot / 2).saturating_sub(1).min(17)
}

/// The first formatted offset of a position slot.
fn slot_base(slot: usize) -> usize {
    (0..slot).map(|slot| 1 << footer_bits(slot)).sum()
}

fn canonical(lengths: &[usize]) -> Code {
    let (mut code, mut next) = (vec![(0, 0); lengths.len()], 0);
    for len in 1..=16 {
        next *= 2;
        for symbol in (0..lengths.len()).filter(|symbol| lengths[*symbol] == len) {
            code[symbol] = (next, len);
            next += 1;
        }
    }
    code
}

/// The lengths, of up to `limit`, of a random complete code in which all `count` symbols are used.
fn random_lengths(count: usize, limit: usize, random: &mut Rng) -> Vec<usize> {
    let mut lengths = vec![0];
    while lengths.len() < count {
        let leaf = random.usize(..lengths.len());
        if lengths[leaf] < limit {
            lengths[leaf] += 1;
            lengths.push(lengths[leaf]);
        }
    }
    lengths
}

impl Writer {
    /// Starts a stream whose calls are translated up to 12,000,000.
    fn new(window_log2: u16) -> Self {
        let slots = (0..).take_while(|slot| slot_base(*slot) < 1 << window_log2).count();
        let lengths = [256, 8 * slots, 249].map(|count| vec![0; count]);
        let mut writer =
            Self { records: Vec::new(), packed: Vec::new(), bits: Vec::new(), position: 0, lengths };
        writer.put((1 << 32 | 12_000_000, 33));
        writer
    }

    fn put(&mut self, (value, count): (usize, usize)) {
        for bit in (0..count).rev() {
            self.bits.push(value >> bit & 1 == 1);
            if self.bits.len() == 16 {
                let word = self.bits.drain(..).fold(0, |word, bit| word << 1 | u16::from(bit));
                self.packed.extend(words(&[word]));
            }
        }
    }

    /// Counts `len` more bytes as decoded, and ends the frame if it is full.
    fn advance(&mut self, len: usize) {
        self.position += len;
        if self.position.is_multiple_of(FRAME_SIZE) {
            self.end_frame();
        }
    }

    fn end_frame(&mut self) {
        self.put((0, (16 - self.bits.len()) % 16));
        if let size @ 1.. = self.position - self.records.len() * FRAME_SIZE {
            self.records.push((std::mem::take(&mut self.packed), size));
        }
    }

    /// Writes the lengths of the main code and of the length code, and returns the codes.
    fn put_codes(&mut self, main: &[usize], long: &[usize], random: &mut Rng) -> [Code; 2] {
        for (part, new) in [&main[..256], &main[256..], long].into_iter().enumerate() {
            let (old, lengths) =
                (std::mem::replace(&mut self.lengths[part], new.into()), random_lengths(20, 15, random));
            lengths.iter().for_each(|len| self.put((*len, 4)));
            let (pretree, mut at) = (canonical(&lengths), 0);
            while at < new.len() {
                let difference = pretree[(17 + old[at] - new[at]) % 17];
                let (run, codes) = match new[at..].iter().take_while(|len| **len == new[at]).count().min(51) {
                    run @ 20.. if new[at] == 0 => (run, vec![pretree[18], (run - 20, 5)]),
                    run @ 4.. if new[at] == 0 => (run, vec![pretree[17], (run - 4, 4)]),
                    run @ 4.. => (run.min(5), vec![pretree[19], (run.min(5) - 4, 1), difference]),
                    _ => (1, vec![difference]),
                };
                codes.into_iter().for_each(|code| self.put(code));
                at += run;
            }
        }
        [canonical(main), canonical(long)]
    }

    /// Writes the rest of an uncompressed block. Its padding goes before or behind the end of a frame.
    fn put_noise(&mut self, size: usize, random: &mut Rng) {
        self.put((0, 16 - self.bits.len()));
        self.packed.extend([1_u32, 1 + u32::from(self.position > 9), 1].map(u32::to_le_bytes).concat());
        let padding = vec![0; size % 2];
        let (before, behind) = padding.split_at(random.usize(..=padding.len()));
        for left in (0..size).rev() {
            self.packed.push(random.u8(..));
            self.packed.extend(if left == 0 { before } else { &[] });
            self.advance(1);
        }
        self.packed.extend(behind);
    }

    /// Writes the rest of a block of random codes and symbols.
    fn put_symbols(&mut self, is_aligned: bool, size: usize, random: &mut Rng) {
        let aligned = random_lengths(8, 7, random);
        aligned.iter().filter(|_| is_aligned).for_each(|len| self.put((*len, 3)));
        let (aligned, symbols) = (canonical(&aligned), 256 + self.lengths[1].len());
        let (main, long) = (random_lengths(symbols, 16, random), random_lengths(249, 16, random));
        let ([main, long], end) = (self.put_codes(&main, &long, random), self.position + size);
        while self.position < end {
            let room = (end - self.position).min(FRAME_SIZE - self.position % FRAME_SIZE);
            let (slot, longest) = (random.usize(..(symbols - 256) / 8), [12, 257][random.usize(..2)]);
            let (len, footer) = (random.usize(2..=longest), random.usize(..1 << footer_bits(slot)));
            if len > room || slot_base(slot) + footer >= self.position || random.bool() {
                self.put(main[random.usize(..256)]);
                self.advance(1);
                continue;
            }
            self.put(main[256 + 8 * slot + (len - 2).min(7)]);
            self.put(len.checked_sub(9).map_or((0, 0), |more| long[more]));
            if is_aligned && footer_bits(slot) >= 3 {
                self.put((footer >> 3, footer_bits(slot) - 3));
                self.put(aligned[footer & 7]);
            } else {
                self.put((footer, footer_bits(slot)));
            }
            self.advance(len);
        }
    }
}

/// One verbatim block in which each byte of `data` is its own code.
pub fn literals(data: &[u8]) -> Vec<Record> {
    let mut writer = Writer::new(LZX >> 8);
    writer.put((VERBATIM << 24 | data.len(), 27));
    let [main, _] = writer.put_codes(&[[8; 256], [0; 256]].concat(), &[0; 249], &mut Rng::with_seed(1));
    for byte in data {
        writer.put(main[usize::from(*byte)]);
        writer.advance(1);
    }
    writer.end_frame();
    writer.records
}

/// Random blocks that decode to at least `size` bytes. Many end with a frame, and the last is compressed.
pub fn random(window_log2: u16, size: usize, random: &mut Rng) -> Vec<Record> {
    let (mut writer, mut block_type) = (Writer::new(window_log2), UNCOMPRESSED);
    while writer.position < size || block_type == UNCOMPRESSED {
        block_type = random.usize(VERBATIM..=UNCOMPRESSED);
        let sizes = [random.usize(1..50), random.usize(1..50_000), FRAME_SIZE - writer.position % FRAME_SIZE];
        let size = sizes[random.usize(..3)];
        writer.put((block_type << 24 | size, 27));
        match block_type {
            UNCOMPRESSED => writer.put_noise(size, random),
            _ => writer.put_symbols(block_type == ALIGNED_OFFSET, size, random),
        }
    }
    writer.end_frame();
    writer.records
}
