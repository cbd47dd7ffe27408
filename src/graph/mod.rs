//! Coders and the bindings between them: how a block's bytes become its packed streams.
//!
//! Directions are those of encoding. Data enters the root coder; each packed stream of a coder
//! is either bound to another coder or stored. A [`Graph`] is always a valid tree.

mod decode;
mod digest;
mod encode;
mod verify;

use std::fmt;

pub use decode::{Block, DecodeContext};
pub use digest::{Digest, Hasher};

use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::codec::Coder;

/// One packed stream of one coder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Port {
    pub coder: usize,
    pub stream: usize,
}

/// A connection from one coder's packed stream to another coder, which 7z calls a bind pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    pub from: Port,
    /// The coder that takes the stream as its input.
    pub to: usize,
}

/// A tree of coders. A coder is named by its index in [`Graph::coders`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Graph {
    coders: Vec<Coder>,
    bindings: Vec<Binding>,
    /// The unbound ports, in the order of the block's packed streams.
    stored: Vec<Port>,
    /// The coder that the plain data enters.
    root: usize,
    /// The coders that are to encode on fewer threads than the save has, each with its count.
    thread_limits: Vec<(usize, usize)>,
}

/// Where a coder's packed stream goes.
enum Destination {
    /// Into the coder with this index.
    Coder(usize),
    /// Into the archive, as the block's packed stream with this index.
    Stored(usize),
}

impl Graph {
    /// Checks that `bindings` make a tree of `coders`.
    ///
    /// The packed streams get 7-Zip's order, the only one in which libarchive reads BCJ2: the end
    /// of the main chain, then the others by coder and stream.
    pub fn new(coders: Vec<Coder>, bindings: Vec<Binding>) -> Result<Self> {
        let refuse = |reason: String| Err(Error::damaged(reason));
        if !(1..=limits::MAX_CODERS).contains(&coders.len()) {
            return refuse(format!("a graph has 1 to {} coders, not {}", limits::MAX_CODERS, coders.len()));
        }
        check_bindings(&coders, &bindings)?;
        let root = find_root(coders.len(), &bindings)?;
        let ports = coders
            .iter()
            .enumerate()
            .flat_map(|(coder, kind)| (0..kind.streams()).map(move |stream| Port { coder, stream }));
        let stored = ports.filter(|port| bindings.iter().all(|binding| binding.from != *port)).collect();
        let mut graph = Self { coders, bindings, stored, root, thread_limits: Vec::new() };
        if graph.walk().len() < graph.coders.len() {
            return refuse("the bindings form a cycle".into());
        }
        let main = graph.main_chain().last().map(|coder| Port { coder, stream: 0 });
        graph.stored.sort_by_key(|port| Some(*port) != main);
        Ok(graph)
    }

    /// The graph of one coder.
    pub fn single(coder: Coder) -> Self {
        let stored = (0..coder.streams()).map(|stream| Port { coder: 0, stream }).collect();
        Self { coders: vec![coder], bindings: Vec::new(), stored, root: 0, thread_limits: Vec::new() }
    }

    /// Runs the data through `coders` from first to last, by the first stream of each.
    pub fn chain(coders: Vec<Coder>) -> Result<Self> {
        let bindings = (1..coders.len()).map(|to| Binding { from: Port { coder: to - 1, stream: 0 }, to });
        let bindings = bindings.collect();
        Self::new(coders, bindings)
    }

    /// The same graph with its packed streams stored in the order `stored`.
    pub fn with_stored_order(self, stored: Vec<Port>) -> Result<Self> {
        if stored.len() != self.stored.len() || !self.stored.iter().all(|port| stored.contains(port)) {
            return Err(Error::damaged("a block's packed streams do not match its coders"));
        }
        Ok(Self { stored, ..self })
    }

    /// Adds a coder from `make` behind each stored stream: this is how a block gets its cipher.
    pub fn followed_by(&self, mut make: impl FnMut() -> Result<Coder>) -> Result<Self> {
        let (mut coders, mut bindings) = (self.coders.clone(), self.bindings.clone());
        for &from in &self.stored {
            bindings.push(Binding { from, to: coders.len() });
            coders.push(make()?);
        }
        Ok(Self { thread_limits: self.thread_limits.clone(), ..Self::new(coders, bindings)? })
    }

    /// Lets `coder` encode on at most `threads` threads.
    pub fn limit_threads(&mut self, coder: usize, threads: usize) {
        self.thread_limits.push((coder, threads));
    }

    /// The same graph with `change` applied to each coder, which must keep its number of streams.
    pub fn with_coders(mut self, mut change: impl FnMut(&mut Coder)) -> Self {
        for coder in &mut self.coders {
            change(coder);
        }
        self
    }

    pub fn coders(&self) -> &[Coder] {
        &self.coders
    }

    pub fn bindings(&self) -> &[Binding] {
        &self.bindings
    }

    /// The ports whose streams are stored in the archive, in the order in which they are.
    pub fn stored(&self) -> &[Port] {
        &self.stored
    }

    pub fn root(&self) -> usize {
        self.root
    }

    /// The coder that `port` feeds, unless it is stored.
    pub fn bound_to(&self, port: Port) -> Option<usize> {
        self.bindings.iter().find(|binding| binding.from == port).map(|binding| binding.to)
    }

    /// The coders on the way of the bulk of the data: from the root on, by each first stream.
    pub fn main_chain(&self) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(self.root), |&coder| self.bound_to(Port { coder, stream: 0 }))
    }

    /// The coder that does the compressing, if any does.
    pub fn compressor(&self) -> Option<&Coder> {
        let compresses = |coder: &&Coder| !coder.is_filter() && !coder.is_cipher() && **coder != Coder::Copy;
        self.main_chain().map(|coder| &self.coders[coder]).find(compresses)
    }

    pub fn is_encrypted(&self) -> bool {
        self.coders.iter().any(Coder::is_cipher)
    }

    /// Whether the packed bytes are the data itself.
    pub fn is_plain(&self) -> bool {
        self.coders.iter().all(|coder| *coder == Coder::Copy)
    }

    /// Every coder that the root leads to, each before those it feeds.
    pub fn walk(&self) -> Vec<usize> {
        let (mut order, mut waiting) = (Vec::new(), vec![self.root]);
        while let Some(coder) = waiting.pop() {
            order.push(coder);
            let streams = (0..self.coders[coder].streams()).rev();
            waiting.extend(streams.filter_map(|stream| self.bound_to(Port { coder, stream })));
        }
        order
    }

    /// Where each packed stream of `coder` goes, in order.
    fn destinations(&self, coder: usize) -> impl Iterator<Item = Destination> {
        (0..self.coders[coder].streams()).filter_map(move |stream| {
            let port = Port { coder, stream };
            let stored = || self.stored.iter().position(|stored| *stored == port).map(Destination::Stored);
            self.bound_to(port).map(Destination::Coder).or_else(stored)
        })
    }
}

/// Checks that each binding joins a stream and a coder that exist, and that neither is bound twice.
fn check_bindings(coders: &[Coder], bindings: &[Binding]) -> Result<()> {
    let refuse = |reason: String| Err(Error::damaged(reason));
    for (index, &Binding { from, to }) in bindings.iter().enumerate() {
        let earlier = &bindings[..index];
        if let Some(missing) = [from.coder, to].into_iter().find(|coder| *coder >= coders.len()) {
            return refuse(format!("a binding names coder {missing}, which does not exist"));
        } else if from.stream >= coders[from.coder].streams() {
            return refuse(format!(
                "coder {} ({}) has no stream {}",
                from.coder, coders[from.coder], from.stream
            ));
        } else if earlier.iter().any(|binding| binding.from == from) {
            return refuse(format!("stream {} of coder {} is bound twice", from.stream, from.coder));
        } else if earlier.iter().any(|binding| binding.to == to) {
            return refuse(format!("the input of coder {to} is bound twice"));
        }
    }
    Ok(())
}

/// Finds the one coder whose input is not bound.
fn find_root(coder_count: usize, bindings: &[Binding]) -> Result<usize> {
    let mut roots = (0..coder_count).filter(|&coder| bindings.iter().all(|binding| binding.to != coder));
    match (roots.next(), roots.next()) {
        (Some(root), None) => Ok(root),
        (Some(first), Some(second)) => Err(Error::damaged(format!(
            "nothing is bound to the inputs of both coder {first} and coder {second}"
        ))),
        (None, _) => Err(Error::damaged("the bindings form a cycle")),
    }
}

impl fmt::Display for Graph {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<String> =
            self.walk().into_iter().map(|coder| self.coders[coder].to_string()).collect();
        out.write_str(&names.join(" "))
    }
}
