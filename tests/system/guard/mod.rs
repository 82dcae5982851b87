//! The guard, on real packets: nothing goes round Waybill, and nothing else is touched.

mod inbound;
mod lifetime;
pub mod network;
mod outbound;
mod rules;

use crate::case;
use crate::harness::{Case, Need, User};

pub fn cases() -> Vec<Case> {
    let (icing, rbf) = ("line:2", "line:2 --rbf ip");
    let cases = [
        case!(inbound::a_neighbour_reaches_only_the_hosts_own_address).in_lab(icing),
        case!(inbound::a_lan_keeps_its_router_and_the_internet).in_lab(icing),
        case!(inbound::other_interfaces_are_inside_only_if_listed).in_lab(icing),
        case!(inbound::a_gateway_with_no_address_of_its_own_reports_a_narrow_lan).in_lab(icing),
        case!(inbound::a_host_with_one_link_serves_it).in_lab(icing),
        case!(outbound::nothing_leaves_in_clear_after_a_stop_or_a_crash).variant("same_user").in_lab(icing),
        case!(outbound::nothing_leaves_in_clear_after_a_stop_or_a_crash)
            .variant("unprivileged")
            .in_lab_as(User::Nobody { tun_mode: 0o600 }, icing),
        case!(outbound::no_other_route_takes_remote_traffic).in_lab(icing),
        case!(outbound::an_underlay_inside_a_remote_prefix_keeps_its_operator).in_lab(icing),
        case!(outbound::what_is_delivered_does_not_follow_the_default_route).in_lab(icing),
        case!(lifetime::what_another_program_removes_is_put_back_and_logged_once).in_lab(icing),
        case!(lifetime::it_goes_up_at_boot_even_if_the_file_is_broken).in_lab(icing),
        case!(lifetime::at_a_boot_with_no_record_a_lan_has_the_internet_and_stays_closed).in_lab(icing),
        case!(lifetime::one_command_lifts_it).in_lab(icing),
        case!(lifetime::it_follows_the_configuration).in_lab(icing),
        case!(rules::an_address_with_a_rule_takes_no_plain_ip).in_lab(rbf),
        case!(rules::require_rule_outlasts_the_daemon).in_lab(rbf),
        case!(rules::many_rules_take_few_policy_rules_and_those_are_put_back).in_lab(rbf),
    ];
    cases.into_iter().map(|case| case.needs(&["ip", "nft"].map(Need::Program))).collect()
}
