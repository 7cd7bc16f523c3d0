// SPDX-License-Identifier: MPL-2.0

//! Derives the region request that a relay sends upstream from the requests of its downstream
//! receivers.

use std::collections::BTreeMap;

use super::selection::{MAX_RECEIVERS, RegionIds};
use super::{Region, Request};

/// Whether two tables have the same region ids, and so probably describe the same regions.
pub fn has_same_ids(ids: impl Iterator<Item = u16>, table: &[Region]) -> bool {
    RegionIds::from_iter(ids) == table.iter().map(|region| region.id).collect()
}

/// Translates the `wanted` region ids of the relay's `own` region table into a request for the
/// sender whose table is `upstream`. An empty `upstream` table means that it is unknown, and it is
/// then assumed to equal `own`.
pub fn upstream_request(own: &[Region], wanted: &RegionIds, upstream: &[Region]) -> Request {
    if own.iter().all(|region| wanted.contains(&region.id)) {
        return Request::All;
    }
    let overlaps = |ours: &Region, theirs: &Region| ours.bounds.overlaps(&theirs.bounds);
    let is_same_table = has_same_ids(own.iter().map(|region| region.id), upstream)
        && own.iter().all(|ours| {
            let is_same_region = |theirs: &Region| {
                theirs.id == ours.id && (theirs.bounds == ours.bounds || overlaps(ours, theirs))
            };
            upstream.iter().any(is_same_region)
        });
    if upstream.is_empty() || is_same_table {
        return Request::Regions(wanted.iter().copied().collect());
    }
    // The relay always forwards content that lies outside all of its own regions, so it also needs
    // the upstream regions that overlap none of them.
    let is_needed = |theirs: &&Region| {
        let mut covering = own.iter().filter(|ours| overlaps(ours, theirs)).peekable();
        covering.peek().is_none() || covering.any(|ours| wanted.contains(&ours.id))
    };
    let ids: Vec<_> = upstream
        .iter()
        .filter(is_needed)
        .map(|region| region.id)
        .collect();
    if ids.is_empty() || ids.len() == upstream.len() {
        Request::All
    } else {
        Request::Regions(ids)
    }
}

/// The region requests of all relay senders that forward the same received stream, keyed by the id
/// of the relay sender.
#[derive(Debug, Default)]
pub struct RelayRequests(BTreeMap<u32, Option<RegionIds>>);

impl RelayRequests {
    /// Stores the region ids that a relay sender needs, where `None` means all regions. Returns
    /// false, and stores nothing, if a new sender would exceed `MAX_RECEIVERS`.
    pub fn set(&mut self, relay: u32, ids: Option<RegionIds>) -> bool {
        let has_room = self.0.len() < MAX_RECEIVERS || self.0.contains_key(&relay);
        if has_room {
            self.0.insert(relay, ids);
        }
        has_room
    }

    pub fn remove(&mut self, relay: u32) {
        self.0.remove(&relay);
    }

    pub fn union(&self) -> Request {
        let each: Option<Vec<_>> = self.0.values().map(Option::as_ref).collect();
        let ids: RegionIds = each.into_iter().flatten().flatten().copied().collect();
        if ids.is_empty() {
            Request::All
        } else {
            Request::Regions(ids.into_iter().collect())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::roi::Bounds;

    /// Builds a table of regions along the x axis from tuples of id, start and length.
    fn table(regions: &[(u16, i32, u32)]) -> Vec<Region> {
        let region = |&(id, x, length): &(u16, i32, u32)| Region {
            id,
            bounds: Bounds {
                position: [x, 0, 0],
                size: [length, 1, 1],
            },
            ..Region::default()
        };
        regions.iter().map(region).collect()
    }

    #[test]
    fn ids_are_unchanged_for_equal_tables_even_if_boxes_overlap() {
        let own = table(&[(0, 0, 15), (1, 10, 15), (2, 20, 15)]);
        for upstream in [&own[..], &[]] {
            let request =
                |ids: &[u16]| upstream_request(&own, &ids.iter().copied().collect(), upstream);
            assert_eq!(request(&[1]), Request::Regions(vec![1]));
            assert_eq!(request(&[0, 1, 2]), Request::All);
        }
    }

    #[test]
    fn ids_are_mapped_by_box_overlap_for_different_tables() {
        let own = table(&[(0, 0, 20), (1, 20, 20)]);
        let finer = table(&[(5, 0, 10), (6, 10, 10), (7, 20, 20), (8, 90, 10)]);
        let swapped = table(&[(1, 0, 20), (0, 20, 20)]);
        let request = |upstream| upstream_request(&own, &[0].into(), upstream);
        assert_eq!(request(&finer), Request::Regions(vec![5, 6, 8]));
        assert_eq!(request(&swapped), Request::Regions(vec![1]));
    }

    #[test]
    fn union_is_all_regions_if_any_relay_requests_all() {
        let mut requests = RelayRequests::default();
        requests.set(1, Some([3].into()));
        requests.set(2, Some([0].into()));
        assert_eq!(requests.union(), Request::Regions(vec![0, 3]));
        requests.set(3, None);
        assert_eq!(requests.union(), Request::All);
        requests.remove(3);
        requests.remove(2);
        assert_eq!(requests.union(), Request::Regions(vec![3]));
    }
}
