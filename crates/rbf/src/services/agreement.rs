//! Decides, by analysis, whether a waypoint or a function's owner agrees to someone else's rule (RBF §4.1).

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use waybill_crypto::signature::KeyId;
use waybill_wire::address::covers;

use super::refusal::Refusal;
use super::statements::{self, Proposal};
use crate::analysis::{Analysis, Budget, Invocation, Involvement};
use crate::tree::Tree;
use crate::value::Symbol;

/// One kind of rule that a party accepts.
#[derive(Clone, Debug)]
pub struct Agreement {
    /// The prefixes that the rule may be signed for.
    pub owners: Vec<IpNet>,
    /// `None` accepts any, here and in `next`.
    pub sources: Option<Vec<IpNet>>,
    pub next: Option<Vec<IpNet>>,
    pub functions: Vec<String>,
    pub lease: Duration,
}

/// What a party is ready to sign for.
#[derive(Debug, PartialEq)]
pub struct Consent {
    pub addresses: Vec<IpAddr>,
    pub functions: Vec<String>,
    pub lease: Duration,
}

/// Uses the first agreement that accepts the rule. If none does, the first that covers its owner gives the refusal.
pub fn evaluate(
    agreements: &[Agreement],
    key: KeyId,
    addresses: &[IpAddr],
    proposal: &Proposal,
    budget: &mut Budget,
) -> Result<Consent, Refusal> {
    let unwanted = Refusal::UnwantedOwner { prefix: *proposal.addresses.first().ok_or(Refusal::Malformed)? };
    let is_for_owner = |it: &&Agreement| proposal.addresses.iter().all(|prefix| covers(&it.owners, *prefix));
    // Refuse a proposal that names this party as its owner: endorsing it would let the rule deliver to this party.
    let mut fitting = agreements.iter().filter(|_| proposal.owner != key).filter(is_for_owner);
    let (first, tree) = (fitting.next().ok_or(unwanted)?, proposal.tree()?);
    let analysis = Analysis::of(&tree, budget);
    if let Some(problem) = analysis.problems.first() {
        return Err(Refusal::Unsafe { kind: problem.harm.name().into() });
    }
    let addresses = statements::signers(&tree, &analysis).into_iter().filter(|it| addresses.contains(it)).collect();
    let analysed = AnalysedProposal { key, addresses, proposal, tree, invocations: analysis.invocations };
    first
        .check(&analysed, budget)
        .or_else(|refusal| fitting.find_map(|it| it.check(&analysed, budget).ok()).ok_or(refusal))
}

struct AnalysedProposal<'a> {
    key: KeyId,
    /// The party's addresses that the rule names.
    addresses: Vec<IpAddr>,
    proposal: &'a Proposal,
    tree: Tree,
    invocations: Vec<Invocation>,
}

impl Agreement {
    fn check(
        &self,
        AnalysedProposal { key, addresses, proposal, tree, invocations }: &AnalysedProposal<'_>,
        budget: &mut Budget,
    ) -> Result<Consent, Refusal> {
        let (offered, others): (Vec<_>, Vec<_>) = invocations.iter().partition(|it| self.functions.contains(&it.name));
        let is_own = |it: &&&Invocation| {
            statements::named_owner(&it.name) == Some(*key)
                || it.at.iter().flatten().any(|router| addresses.contains(router))
        };
        if let Some(invocation) = others.iter().find(is_own) {
            return Err(Refusal::UnwantedFunction { name: invocation.name.clone() });
        }
        let symbols: Vec<_> = offered.iter().map(|it| Symbol::of(&it.name)).collect();
        let involvement = Involvement::of(tree, addresses, &symbols, budget)?;
        // Routers let a source rule be used only from its own addresses.
        let is_known =
            |sources: &&Vec<_>| proposal.is_source_rule && proposal.addresses.iter().all(|it| covers(sources, *it));
        if let Some(address) =
            self.sources.iter().filter(|it| !is_known(it)).find_map(|it| involvement.source_outside(it))
        {
            return Err(Refusal::UnwantedSource { address });
        }
        if let Some(next) = &self.next {
            let address = involvement.next.iter().copied().find(|address| !covers(next, *address));
            if address.is_some() || proposal.is_source_rule {
                return Err(Refusal::UnwantedNext { address });
            }
        }
        Ok(Consent {
            addresses: addresses.clone(),
            functions: offered.iter().map(|it| it.name.clone()).collect(),
            lease: self.lease,
        })
    }
}
