//! Explicit congestion notification (RFC 3168), and how it crosses a tunnel (RFC 6040).

use crate::drop::DropReason;

/// The low two bits of an IP header's traffic class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ecn {
    #[default]
    NotEct = 0,
    Ect1 = 1,
    Ect0 = 2,
    Ce = 3,
}

impl Ecn {
    #[inline]
    pub const fn of(traffic_class: u8) -> Self {
        match traffic_class & 3 {
            0 => Self::NotEct,
            1 => Self::Ect1,
            2 => Self::Ect0,
            _ => Self::Ce,
        }
    }

    /// An inner header's field once the outer header is removed (RFC 6040 §4.2). A transport that cannot read a mark
    /// is told of congestion by a drop.
    #[inline]
    pub const fn decapsulated(self, outer: Self) -> Result<Self, DropReason> {
        match (self, outer) {
            (Self::NotEct, Self::Ce) => Err(DropReason::Congestion),
            (_, Self::Ce) | (Self::Ect0, Self::Ect1) => Ok(outer),
            _ => Ok(self),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Ecn::*;

    #[test]
    fn decapsulation_follows_figure_4_of_rfc_6040() {
        let fields = [NotEct, Ect0, Ect1, Ce];
        let table = [
            [Some(NotEct), Some(NotEct), Some(NotEct), None],
            [Ect0, Ect0, Ect1, Ce].map(Some),
            [Ect1, Ect1, Ect1, Ce].map(Some),
            [Some(Ce); 4],
        ];
        assert_eq!(fields.map(|inner| fields.map(|outer| inner.decapsulated(outer).ok())), table);
    }
}
