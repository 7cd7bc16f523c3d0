// SPDX-License-Identifier: MPL-2.0

//! Maps receivers' requests to regions, and regions to the tile, submesh or displacement ids that a
//! stream can omit.

use std::collections::{BTreeMap, BTreeSet};

use rtppro_bitstream::nal::Syntax;

use super::{Region, Request, ViewportGeometry};

pub const MAX_RECEIVERS: usize = 256;
/// The default scale of content coordinates. At this scale a point cloud with 10-bit coordinates
/// fills a cube of about one metre.
pub const UNITS_PER_METRE: f64 = 1000.0;

pub type RegionIds = BTreeSet<u16>;

/// Returns the ids of the regions in `table` that `request` selects. The set is empty if the
/// request is invalid or lies outside the content.
pub fn select(request: &Request, table: &[Region], units_per_metre: f64) -> RegionIds {
    let ids_matching = |test: &dyn Fn(&Region) -> bool| {
        table
            .iter()
            .filter(|region| test(region))
            .map(|region| region.id)
            .collect()
    };
    match request {
        Request::All => ids_matching(&|_| true),
        Request::Regions(ids) => {
            let ids = BTreeSet::from_iter(ids);
            ids_matching(&|region| ids.contains(&region.id))
        }
        Request::Box(bounds) => ids_matching(&|region| region.bounds.overlaps(bounds)),
        Request::Viewport(viewport) if viewport.is_valid() => {
            let view = viewport.view();
            ids_matching(&|region| view.may_see(&region.bounds, units_per_metre))
        }
        Request::Viewport(_) => RegionIds::new(),
    }
}

/// The reason why a sender ignores a region request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    #[error("the request is malformed")]
    Malformed,
    #[error("the limit of {MAX_RECEIVERS} requesting receivers is reached")]
    TooManyReceivers,
    #[error("the request is invalid, or selects none of the stream's regions")]
    NoRegion,
}

/// A sender's region table and the current request of each receiver, which together determine the
/// regions to send.
#[derive(Debug, Default)]
pub struct Selection {
    table: Vec<Region>,
    units_per_metre: f64,
    /// Each request and the regions that it selects, keyed by the receiver's SSRC. The key is
    /// `None` for a request from within the local pipeline.
    requests: BTreeMap<Option<u32>, (Request, RegionIds)>,
}

impl Selection {
    pub fn table(&self) -> &[Region] {
        &self.table
    }

    /// Replaces the region table. Existing requests are kept and evaluated again with the new
    /// table.
    pub fn set_table(&mut self, table: Vec<Region>, units_per_metre: f64) {
        self.table = table;
        self.units_per_metre = units_per_metre;
        for (request, regions) in self.requests.values_mut() {
            *regions = select(request, &self.table, units_per_metre);
        }
    }

    /// Stores the request of a receiver. On error, the receiver's previous request remains in
    /// effect.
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

    /// Returns the union of the regions that all receivers request, or all regions if that union is
    /// empty.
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

    /// Returns the ids of the atlases that contain at least one region but no requested region.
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

/// If no region in `table` specifies an atlas, tiles, submeshes or displacements, maps each region
/// to the tile of atlas 0 that has the same id as the region.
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

/// Identifies an atlas, basemesh or displacement sub-bitstream by its NAL unit syntax and atlas id.
#[derive(Debug, Clone, Copy)]
pub struct Component {
    pub syntax: Syntax,
    pub atlas: u8,
}

impl Component {
    /// Returns the ids of the tiles, submeshes or displacements in this sub-bitstream that contain
    /// `region`.
    pub fn ids(self, region: &Region) -> &[u16] {
        match self.syntax {
            _ if region.atlas.unwrap_or(0) != self.atlas => &[],
            Syntax::Atlas => &region.tiles,
            Syntax::Basemesh => &region.submeshes,
            Syntax::Displacement => &region.displacements,
        }
    }

    /// Returns the tile, submesh or displacement ids that only unrequested regions use. An id that
    /// belongs to no region is not returned, so its data is always sent.
    pub fn unwanted_ids(self, table: &[Region], wanted: &RegionIds) -> BTreeSet<u16> {
        only_in_unwanted(table, wanted, |region| self.ids(region).to_vec())
    }
}
