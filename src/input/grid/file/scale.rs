//! Decides whether positions lie on a sphere or on a plane, and brings them to radians or metres.
//!
//! Attributes are believed only where the values can mean what they say.

use std::f64::consts::{FRAC_PI_2, PI};

use rayon::prelude::*;

use super::form::{Form, Pair, positive};
use crate::control::{Control, WarningKind};
use crate::input::cf::bearing::{Frame, axis_of, frame_of};
use crate::input::cf::units;
use crate::mesh::{Point, Surface};
use crate::store::{Attributes, Header};

const DEGREE: f64 = PI / 180.0;

/// Points as they are stored, with their arrays.
pub(super) struct Stored<'a> {
    points: &'a mut Vec<Point>,
    pair: &'a Pair,
}

impl<'a> Stored<'a> {
    pub fn of(points: Option<&'a mut Vec<Point>>, pair: Option<&'a Pair>) -> Option<Self> {
        Some(Self { points: points?, pair: pair? })
    }

    fn frame(&self) -> Frame {
        frame_of(&self.pair[0])
    }

    fn stated(&self, size_of: fn(&str) -> Option<f64>) -> [Option<f64>; 2] {
        let [x, y] =
            self.pair.each_ref().map(|one: &Header| one.attrs.text("units").and_then(size_of));
        [x.or(y), y.or(x)]
    }

    /// How many points are beyond any longitude or latitude in these units, by axis.
    fn beyond(&self, units: [f64; 2], [lon, lat]: [usize; 2]) -> usize {
        let is_beyond = |point: &&Point| {
            point[lon].abs() * units[lon] > 4.0 * PI
                || point[lat].abs() * units[lat] > FRAC_PI_2 + 1e-3
        };
        self.points.par_iter().filter(is_beyond).count()
    }

    fn can_be_radians(&self) -> bool {
        self.beyond([1.0; 2], [0, 1]) == 0
    }

    fn typical_latitude(&self) -> f64 {
        let sample = self.points.iter().step_by(self.points.len() / 4096 + 1);
        sample.clone().map(|point| point[1].abs()).sum::<f64>() / sample.count() as f64
    }

    fn scale(self, [x, y]: [f64; 2]) {
        if [x, y] != [1.0; 2] {
            self.points.par_iter_mut().for_each(|point| *point = [point[0] * x, point[1] * y]);
        }
    }

    fn names(&self) -> String {
        format!("`{}` and `{}`", self.pair[0].name, self.pair[1].name)
    }
}

pub(super) struct Scaling<'a> {
    pub form: &'a Form,
    /// Of the file.
    pub attrs: &'a Attributes,
    pub control: &'a Control,
}

impl Scaling<'_> {
    /// `outline` are the vertices or the corners. Centres in another frame than those are emptied.
    pub fn apply(&self, outline: Option<Stored>, centres: Option<Stored>) -> Surface {
        // MPAS keeps its meshes on a unit sphere.
        let radius = ["sphere_radius", "semi_major_axis"]
            .into_iter()
            .find_map(|name| positive(self.attrs, name))
            .filter(|&radius| radius != 1.0 || !self.attrs.map.contains_key("on_a_sphere"));
        let sphere = Surface::Sphere { radius: radius.unwrap_or(Surface::EARTH_RADIUS) };
        let plane = Surface::Plane { periods: self.form.plane.unwrap_or_default(), shear: 0.0 };
        let (mut lead, mut other) = match (outline, centres) {
            (Some(outline), centres) => (outline, centres),
            (None, Some(centres)) => (centres, None),
            (None, None) => return if self.form.plane.is_some() { plane } else { sphere },
        };
        // Corners take their attributes from their centres.
        let frame = match (lead.frame(), &other) {
            (Frame::Unknown, Some(other)) if self.form.vertices.is_none() => other.frame(),
            (frame, _) => frame,
        };
        let is_plane = self.form.plane.is_some()
            || frame == Frame::Projected
            || self.exceeds_degrees(&mut lead, frame);
        let is_foreign = |other: &mut Stored| match other.frame() {
            Frame::Projected => !is_plane,
            Frame::Unknown => false,
            _ => is_plane && self.form.plane.is_none() && other.beyond([DEGREE; 2], [0, 1]) == 0,
        };
        if let Some(foreign) = other.take_if(is_foreign) {
            foreign.points.clear();
        }
        if is_plane {
            self.bring_to_metres(lead, other);
            plane
        } else {
            self.bring_to_radians(lead, other, frame);
            sphere
        }
    }

    /// Degrees that nothing tells apart are swapped if they fit only so.
    fn exceeds_degrees(&self, stored: &mut Stored, frame: Frame) -> bool {
        let beyond = stored.beyond([DEGREE; 2], [0, 1]);
        let is_unordered = stored.pair.iter().all(|one| axis_of(one).is_none());
        if beyond > 0
            && frame == Frame::Geographic
            && is_unordered
            && stored.beyond([DEGREE; 2], [1, 0]) == 0
        {
            stored.points.par_iter_mut().for_each(|point| point.reverse());
            return false;
        }
        // One stray value does not outweigh the attributes.
        beyond
            > if frame == Frame::Unknown && !self.form.is_native {
                0
            } else {
                stored.points.len() / 4
            }
    }

    fn bring_to_metres(&self, lead: Stored, other: Option<Stored>) {
        let theirs = other.as_ref().map_or([None; 2], |other| other.stated(units::in_metres));
        let ours = lead.stated(units::in_metres);
        let ours = [0, 1].map(|axis| ours[axis].or(theirs[axis]));
        if ours[0].is_none() && self.form.plane.is_none() {
            let units =
                std::iter::once(&lead).chain(&other).find_map(|at| at.pair[0].attrs.text("units"));
            let warning = format!(
                "the grid's {} lie on a plane, but their unit is unknown ({}); they are taken to \
                 be metres. Give them units such as m or km",
                lead.names(),
                units
                    .map_or("they have none".to_owned(), |units| format!("`{units}` is no length"))
            );
            self.control.warn(WarningKind::Grid, warning);
        }
        let ours = ours.map(|size| size.unwrap_or(1.0));
        lead.scale(ours);
        if let Some(other) = other {
            other.scale([0, 1].map(|axis| theirs[axis].unwrap_or(ours[axis])));
        }
    }

    fn bring_to_radians(&self, lead: Stored, other: Option<Stored>, frame: Frame) {
        let known = |stored: &Stored| match stored.stated(units::in_radians) {
            [Some(x), Some(y)] if stored.beyond([x, y], [0, 1]) == 0 => Some([x, y]),
            _ => (!stored.can_be_radians()).then_some([DEGREE; 2]),
        };
        let (mut ours, mut theirs) = (known(&lead), other.as_ref().and_then(known));
        if let Some(other) = &other {
            // Converting only the centres, or only the corners, is a common slip.
            let ratio = other.typical_latitude() / lead.typical_latitude();
            let is_about = |wanted: f64| (0.5..2.0).contains(&(ratio / wanted));
            let found = match () {
                () if is_about(1.0 / DEGREE) && lead.can_be_radians() => Some((1.0, DEGREE)),
                () if is_about(DEGREE) && other.can_be_radians() => Some((DEGREE, 1.0)),
                () => None,
            };
            let says = |stored: &Stored| stored.stated(units::in_radians)[1];
            if let Some((own, others)) =
                found.filter(|found| [says(&lead), says(other)] != [Some(found.0), Some(found.1)])
            {
                let word = |size: f64| if size == 1.0 { "radians" } else { "degrees" };
                let warning = format!(
                    "the values show that the grid's {} are in {}, but {} in {}; give each its \
                     units",
                    lead.names(),
                    word(own),
                    other.names(),
                    word(others)
                );
                self.control.warn(WarningKind::Grid, warning);
                (ours, theirs) = (Some([own; 2]), Some([others; 2]));
            }
        }
        let is_stated = lead.stated(units::in_radians)[0].is_some() || theirs.is_some();
        if !is_stated && !self.form.is_native && (ours.is_none() || frame == Frame::Unknown) {
            let warning = format!(
                "the unit of the grid's {} is unknown; they are taken to be longitude and latitude \
                 in {}. Give them units such as degrees_east or m",
                lead.names(),
                if ours.is_some() { "degrees" } else { "radians" }
            );
            self.control.warn(WarningKind::Grid, warning);
        }
        lead.scale(ours.or(theirs).unwrap_or([1.0; 2]));
        if let Some(other) = other {
            other.scale(theirs.or(ours).unwrap_or([1.0; 2]));
        }
    }
}
