// SPDX-License-Identifier: MPL-2.0

//! From requests to regions, and from regions to the ids that a stream leaves out.

use std::collections::{BTreeMap, BTreeSet};

use rtppro_bitstream::nal::Syntax;

use super::{Region, Request, ViewportGeometry};

pub const MAX_RECEIVERS: usize = 256;
/// A 10-bit point cloud then fills a cube of about a metre.
pub const UNITS_PER_METRE: f64 = 1000.0;

pub type RegionIds = BTreeSet<u16>;

/// The regions that `request` asks for; none if it is invalid or outside the content.
pub fn select(request: &Request, table: &[Region], units_per_metre: f64) -> RegionIds {
    let those = |test: &dyn Fn(&Region) -> bool| {
        table
            .iter()
            .filter(|region| test(region))
            .map(|region| region.id)
            .collect()
    };
    match request {
        Request::All => those(&|_| true),
        Request::Regions(ids) => {
            let ids = BTreeSet::from_iter(ids);
            those(&|region| ids.contains(&region.id))
        }
        Request::Box(bounds) => those(&|region| region.bounds.overlaps(bounds)),
        Request::Viewport(viewport) if viewport.is_valid() => {
            let view = viewport.view();
            those(&|region| view.may_see(&region.bounds, units_per_metre))
        }
        Request::Viewport(_) => RegionIds::new(),
    }
}

/// Why a request is ignored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    #[error("it is malformed")]
    Malformed,
    #[error("it is beyond the limit of {MAX_RECEIVERS} receivers")]
    TooManyReceivers,
    #[error("it is invalid, or has none of the stream's regions")]
    NoRegion,
}

/// What all receivers want of a table of regions.
#[derive(Debug, Default)]
pub struct Selection {
    table: Vec<Region>,
    units_per_metre: f64,
    /// By SSRC. A request from within the pipeline has none.
    requests: BTreeMap<Option<u32>, (Request, RegionIds)>,
}

impl Selection {
    pub fn table(&self) -> &[Region] {
        &self.table
    }

    /// The requests stay, and are judged anew.
    pub fn set_table(&mut self, table: Vec<Region>, units_per_metre: f64) {
        self.table = table;
        self.units_per_metre = units_per_metre;
        for (request, regions) in self.requests.values_mut() {
            *regions = select(request, &self.table, units_per_metre);
        }
    }

    /// After an error, the receiver's earlier request stays.
    pub fn request(&mut self, receiver: Option<u32>, request: Request) -> Result<(), RequestError> {
        if self.requests.len() == MAX_RECEIVERS && !self.requests.contains_key(&receiver) {
            return Err(RequestError::TooManyReceivers);
        }
        let regions = select(&request, &self.table, self.units_per_metre);
        if regions.is_empty() {
            return Err(RequestError::NoRegion);
        }
        self.requests.insert(receiver, (request, regions));
        Ok(())
    }

    pub fn forget(&mut self, receiver: Option<u32>) {
        self.requests.remove(&receiver);
    }

    pub fn forget_all(&mut self) {
        self.requests.clear();
    }

    pub fn has_box_request(&self) -> bool {
        self.requests
            .values()
            .any(|(request, _)| matches!(request, Request::Box(_)))
    }

    /// The union of the requests, or everything if that is empty.
    pub fn wanted(&self) -> RegionIds {
        let union: RegionIds = self
            .requests
            .values()
            .flat_map(|(_, regions)| regions)
            .copied()
            .collect();
        if union.is_empty() {
            select(&Request::All, &self.table, 1.0)
        } else {
            union
        }
    }

    /// The atlases that have regions, none of which is wanted.
    pub fn unwanted_atlases(&self) -> BTreeSet<u8> {
        only_in_unwanted(&self.table, &self.wanted(), |region| {
            vec![region.atlas.unwrap_or(0)]
        })
    }
}

fn only_in_unwanted<T: Ord>(
    table: &[Region],
    wanted: &RegionIds,
    items: impl Fn(&Region) -> Vec<T>,
) -> BTreeSet<T> {
    let of = |is_wanted| {
        table
            .iter()
            .filter(move |region| wanted.contains(&region.id) == is_wanted)
            .flat_map(&items)
    };
    let needed: BTreeSet<T> = of(true).collect();
    of(false).filter(|item| !needed.contains(item)).collect()
}

/// Makes region N tile N of atlas 0 if no region says what holds it.
pub fn with_default_tiles(mut table: Vec<Region>) -> Vec<Region> {
    let has_keys = |r: &Region| {
        r.atlas.is_some() || r.tiles.len() + r.submeshes.len() + r.displacements.len() > 0
    };
    if !table.iter().any(has_keys) {
        for region in &mut table {
            region.tiles = vec![region.id];
        }
    }
    table
}

/// One stream of a bitstream.
#[derive(Debug, Clone, Copy)]
pub struct Component {
    pub syntax: Syntax,
    pub atlas: u8,
}

impl Component {
    /// The tiles, submeshes or displacements of this stream that hold `region`.
    pub fn ids(self, region: &Region) -> &[u16] {
        match self.syntax {
            _ if region.atlas.unwrap_or(0) != self.atlas => &[],
            Syntax::Atlas => &region.tiles,
            Syntax::Basemesh => &region.submeshes,
            Syntax::Displacement => &region.displacements,
        }
    }

    /// An id that no region has is always sent.
    pub fn unwanted_ids(self, table: &[Region], wanted: &RegionIds) -> BTreeSet<u16> {
        only_in_unwanted(table, wanted, |region| self.ids(region).to_vec())
    }
}
