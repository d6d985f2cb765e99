//! `info network`.

use super::Networks;
use super::backend::Backend;
use super::cards::Card;
use super::hubs::claimant;
use crate::context::Shelved;

fn card_line(Card { name, model, mac, .. }: &Card) -> String {
    format!("{name}: index=0,type=nic,model={model},macaddr={mac}\n")
}

impl Networks {
    fn dump_lines(&self, netdev: &str) -> String {
        let dumps = self.dumps.iter().filter(|dump| dump.netdev == netdev);
        let lines: String =
            dumps.map(|dump| format!("  - {}: {}\n", dump.id, dump.summary)).collect();
        if lines.is_empty() { lines } else { format!("filters:\n{lines}") }
    }

    fn backend_lines(&self, entry: &Shelved<Backend>) -> String {
        format!("{}: index=0,{}\n{}", entry.id, entry.item.summary, self.dump_lines(&entry.id))
    }

    fn used_by(&self, user: &str) -> Option<&Shelved<Backend>> {
        self.backends.iter().find(|entry| entry.user.as_deref() == Some(user))
    }

    fn port_lines(&self, port: &Shelved<Backend>) -> String {
        let card = self.cards.iter().find(|card| port.user.as_ref() == Some(&card.device));
        let backend = self.used_by(&claimant(&port.id)).map(|entry| self.backend_lines(entry));
        let peer =
            card.map(card_line).or(backend).map_or("\n".into(), |lines| format!(": {lines}"));
        format!(" \\ {}{peer}{}", port.id, self.dump_lines(&port.id))
    }

    /// The hubs with their ports, the other cards with their back ends, and what is left.
    pub(super) fn describe(&self) -> String {
        let mut text = String::new();
        for hub in self.hubs.keys() {
            text += &format!("hub {hub}\n");
            let on_hub = |entry: &&Shelved<Backend>| entry.item.hub() == Some(*hub);
            let ports: Vec<_> = self.backends.iter().filter(on_hub).collect();
            text.extend(ports.into_iter().rev().map(|port| self.port_lines(port)));
        }
        for card in &self.cards {
            text += &match self.used_by(&card.device) {
                Some(entry) if entry.item.port.is_some() => continue,
                Some(entry) => format!("{} \\ {}", card_line(card), self.backend_lines(entry)),
                None => card_line(card),
            };
        }
        let free =
            self.backends.iter().filter(|entry| entry.user.is_none() && entry.item.port.is_none());
        text.extend(free.map(|entry| self.backend_lines(entry)));
        text
    }
}
