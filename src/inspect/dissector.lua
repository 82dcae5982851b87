-- Wireshark and tshark plug-in for Waybill: ICING, RBF and the hosts' police messages, all version 1.
--
--   waybill dissector > ~/.local/lib/wireshark/plugins/waybill.lua
--   tshark -X lua_script:waybill.lua -r capture.pcapng
--
-- It shows what packets say, and verifies nothing. It needs no bit operators, so it runs on Lua 5.1 to 5.4.

local ICING_ETHER_TYPE, RBF_PROTOCOL, POLICE_PROTOCOL = 0x88b5, 253, 254
local HOP_LEN, VERIFIER_LEN, HELLO_LEN, HASH_LEN, SIGNATURE_LEN = 38, 16, 62, 32, 64
local FULL, SHORT, HELLO = 0, 1, 128
local ERROR, IPV4, IPV6, SEGMENT, NOTHING, SPRAYED, CONTROL, PROBE = 1, 4, 41, 44, 59, 252, 253, 254
local SEALED, HANDSHAKE, KEY_ID_LEN = 50, 251, 16
local TOO_BIG, NO_KEY, HAS_KEY, OFFER, OFFER_WITHOUT_AES, STALE = 3, 5, 6, 7, 8, 9
local REQUEST, DELIVERY, CHECK = 1, 2, 3

local forms = { [FULL] = "full", [SHORT] = "short", [HELLO] = "hello" }
local payload_types = {
    [ERROR] = "error", [IPV4] = "IPv4", [IPV6] = "IPv6", [SEGMENT] = "segment", [NOTHING] = "nothing", [PROBE] = "probe",
    [SPRAYED] = "sprayed", [CONTROL] = "control message", [SEALED] = "sealed", [HANDSHAKE] = "handshake",
    [247] = "return request",
}
local codes = { "no_route", "policy", "too_big", "answer", "no_key", "has_key", "offer", "offer", "stale",
    "function_down", "draining", "opened", "refused", "trial_dropped", "undeliverable" }
local handshakes = { "request", "delivery", "check" }

---@param proto Proto
---@param prefix string
---@param list table[] each a kind of ProtoField, a name, a label, and the rest of that kind's arguments
---@return table<string, ProtoField>
local function declare(proto, prefix, list)
    local fields = {}
    for _, it in ipairs(list) do
        fields[it[2]] = ProtoField[it[1]](prefix .. it[2], it[3], it[4], it[5], it[6])
    end
    proto.fields = fields
    return fields
end

local icing = Proto("icing", "ICING")
local I = declare(icing, "icing.", {
    { "uint8", "version", "Version" },
    { "uint8", "form", "Form", base.DEC, forms },
    { "uint8", "hops", "Hops" },
    { "uint8", "index", "Index of the next hop" },
    { "bytes", "path_id", "Path ID" },
    { "bytes", "realm", "Realm" },
    { "uint32", "vnode", "Vnode" },
    { "uint16", "expiry", "Expiry, low 16 bits" },
    { "bytes", "proofs", "Proofs" },
    { "bytes", "hardener", "Hardener" },
    { "uint64", "counter", "Counter" },
    { "uint8", "payload_type", "Payload type", base.DEC, payload_types },
    { "uint8", "error_hop", "Error hop" },
    { "uint16", "payload_len", "Payload length" },
    { "bytes", "error.hash", "Hash of the packet" },
    { "uint8", "error.code", "Code", base.DEC, codes },
    { "uint16", "error.mtu", "MTU" },
    { "uint64", "error.floor", "Lowest counter that is taken" },
    { "bytes", "key_id", "Key ID" },
    { "bytes", "sealed.tag", "Tag" },
    { "bytes", "sealed.ciphertext", "Ciphertext" },
    { "uint8", "handshake.hop", "Reader" },
    { "uint8", "handshake.message", "Message", base.DEC, handshakes },
    { "bytes", "handshake.session", "Session" },
    { "uint32", "handshake.generation", "Generation" },
    { "uint32", "handshake.attempt", "Attempt" },
    { "bytes", "handshake.ephemeral", "Ephemeral key" },
    { "uint8", "probe.hop", "Hop that is to answer" },
    { "uint32", "spray.stream", "Sprayed stream" },
    { "uint32", "spray.number", "Number in the stream" },
    { "uint32", "segment.id", "Segment of packet" },
    { "uint16", "segment.offset", "Segment's offset" },
    { "uint16", "segment.total", "Length of the whole packet" },
    { "absolute_time", "hello.time", "Time", base.UTC },
    { "ether", "hello.address", "Address" },
    { "bytes", "hello.challenge", "Challenge" },
    { "bytes", "hello.echo", "Echo" },
    { "bytes", "hello.tag", "Tag" },
})
local bad_icing = ProtoExpert.new("icing.malformed", "Malformed ICING", expert.group.MALFORMED, expert.severity.ERROR)
icing.experts = { bad_icing }

local rbf = Proto("rbf", "RBF")
local R = declare(rbf, "rbf.", {
    { "uint8", "version", "Version" },
    { "uint8", "flags", "Flags", base.HEX },
    { "bool", "flags.source_rule", "Has a source rule", 8, nil, 1 },
    { "bool", "flags.source_done", "Source rule is done", 8, nil, 2 },
    { "bool", "flags.return_rule", "Has a return rule", 8, nil, 4 },
    { "bool", "flags.locator", "Has a locator", 8, nil, 8 },
    { "uint8", "protocol", "Protocol of the payload" },
    { "uint32", "label", "Flow label", base.HEX },
    { "uint16", "src_port", "Source port" },
    { "uint16", "dst_port", "Destination port" },
    { "bytes", "digest", "Digest" },
    { "uint16", "attributes_len", "Length of the attributes" },
    { "uint16", "rule_len", "Length of the signed rule" },
    { "bytes", "attributes", "Attributes" },
    { "string", "attribute", "Attribute" },
    { "bytes", "rule.certifier", "Certifier" },
    { "bytes", "rule.owner", "Owner" },
    { "uint32", "rule.index", "Index" },
    { "absolute_time", "rule.issued", "Issued", base.UTC },
    { "absolute_time", "rule.expires", "Expires", base.UTC },
    { "string", "rule.prefix", "Owner's prefix" },
    { "bytes", "rule.bytecode", "Bytecode" },
    { "bytes", "rule.signature", "Signature" },
    { "string", "locator", "Locator" },
    { "string", "sender", "Introduced sender" },
})
local bad_rbf = ProtoExpert.new("rbf.malformed", "Malformed RBF", expert.group.MALFORMED, expert.severity.ERROR)
rbf.experts = { bad_rbf }

local SOURCE, ACTION, QUERY, POLICE_TAG_LEN = 1, 2, 3, 16
local ENVELOPE, ENVELOPE_HEAD_LEN = 2, 36
local messages = { "source", "action", "query" }

local police = Proto("police", "CloudPolice")
local P = declare(police, "police.", {
    { "uint8", "version", "Version" },
    { "absolute_time", "time", "Time", base.UTC },
    { "uint8", "message", "Message", base.DEC, messages },
    { "string", "group", "Group of the source" },
    { "uint64", "serial", "Serial of the filters" },
    { "uint8", "protocol", "Protocol" },
    { "uint16", "src_port", "Source port" },
    { "uint16", "dst_port", "Destination port" },
    { "uint8", "begun_here", "Begun by the sender" },
    { "uint8", "presumed", "Only presumed to be" },
    { "string", "answers", "Answers a flow of group" },
    { "uint16", "filters", "Filters" },
    { "string", "scope", "Scope" },
    { "uint8", "action", "Action", base.DEC, { [0] = "block", "rate-limit" } },
    { "uint16", "limit", "Limit" },
    { "uint64", "rate", "Bits a second" },
    { "bytes", "tag", "Tag" },
    { "uint32", "envelope.time", "Time, in Unix seconds" },
    { "bytes", "envelope.stream", "Stream" },
    { "uint64", "envelope.counter", "Counter" },
})

local ip, ipv6, data = Dissector.get("ip"), Dissector.get("ipv6"), Dissector.get("data")

--- Reads fields one after another. Past the end of the capture it adds nothing, and gives nil.
---@class Cursor
---@field tvb Tvb
---@field at integer
local Cursor = {}
Cursor.__index = Cursor

---@param tvb Tvb
---@return Cursor
local function cursor(tvb)
    return setmetatable({ tvb = tvb, at = 0 }, Cursor)
end

---@param len integer
---@return TvbRange?
function Cursor:take(len)
    self.at = self.at + len
    return len > 0 and self.at <= self.tvb:len() and self.tvb(self.at - len, len) or nil
end

---@param tree TreeItem
---@param field ProtoField
---@param len integer
---@return TvbRange?
function Cursor:add(tree, field, len)
    local range = self:take(len)
    if range then tree:add(field, range) end
    return range
end

---@param tree TreeItem
---@param field ProtoField
---@param len integer up to 4
---@return integer
function Cursor:number(tree, field, len)
    local range = self:add(tree, field, len)
    return range and range:uint() or 0
end

---@param tree TreeItem
---@param field ProtoField
function Cursor:millis(tree, field)
    local range = self:take(6)
    if not range then return end
    local millis = range:uint64():tonumber()
    tree:add(field, range, NSTime.new(math.floor(millis / 1000), math.floor(millis % 1000) * 1000000))
end

--- As much of the next bytes as was captured.
---@param len integer
---@return TvbRange?
function Cursor:peek(len)
    len = math.min(len, self.tvb:len() - self.at)
    return len > 0 and self.tvb(self.at, len) or nil
end

---@param tree TreeItem
---@param len integer
---@param label string
---@return TreeItem
function Cursor:branch(tree, len, label)
    local range = self:peek(len)
    return range and tree:add(range, label) or tree
end

---@param range TvbRange of 4 or 16 bytes
---@return string
local function address(range)
    return tostring(range:len() == 4 and range:ipv4() or range:ipv6())
end

---@param range TvbRange?
---@param pinfo Pinfo
---@param root TreeItem
local function hand_to_ip(range, pinfo, root)
    if not range then return end
    local dissector = ({ [4] = ip, [6] = ipv6 })[range:bitfield(0, 4)] or data
    -- Wireshark has shown any fault of the packet inside by the time that Lua hears of it.
    pcall(dissector.call, dissector, range:tvb(), pinfo, root)
end

--- The length of the ICING packet or hello that starts here, if its fields are valid.
---@param tvb Tvb
---@return integer?
local function icing_len(tvb)
    if tvb:len() < 4 or tvb(0, 1):uint() ~= 1 then return nil end
    local form, hops, index = tvb(1, 1):uint(), tvb(2, 1):uint(), tvb(3, 1):uint()
    if form == HELLO then return HELLO_LEN end
    if form > SHORT or hops < 2 or hops > 64 or index >= hops then return nil end
    local header_len = 32 + hops * (VERIFIER_LEN + (form == FULL and HOP_LEN or 0))
    return header_len + (tvb:len() >= header_len and tvb(header_len - 2, 2):uint() or 0)
end

---@param at Cursor
---@param tree TreeItem
---@param hops integer
---@param is_full boolean
local function dissect_hops(at, tree, hops, is_full)
    local path = is_full and at:branch(tree, hops * HOP_LEN, "Path")
    for number = 0, is_full and hops - 1 or -1 do
        local hop = at:branch(path, HOP_LEN, "Hop " .. number)
        local realm, vnode = at:add(hop, I.realm, 32), at:number(hop, I.vnode, 4)
        at:add(hop, I.expiry, 2)
        if realm then hop:append_text((": %s, vnode %.0f"):format(realm(0, 4):bytes():tohex(true), vnode)) end
    end
    local verifiers = at:branch(tree, hops * VERIFIER_LEN, "Verifiers")
    for number = 0, hops - 1 do
        local verifier = at:branch(verifiers, VERIFIER_LEN, "Hop " .. number)
        at:add(verifier, I.proofs, 12)
        at:add(verifier, I.hardener, 4)
    end
end

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@return integer
function icing.dissector(tvb, pinfo, root)
    local at, len = cursor(tvb), icing_len(tvb)
    local tree = root:add(icing, tvb())
    pinfo.cols.protocol = "ICING"
    at:add(tree, I.version, 1)
    local form = at:number(tree, I.form, 1)
    if not len or len > tvb:reported_len() then
        pinfo.cols.info = "Malformed"
        tree:add_proto_expert_info(bad_icing)
        return tvb:len()
    end
    if form == HELLO then
        pinfo.cols.info = "Hello"
        at:millis(tree, I["hello.time"])
        at:add(tree, I["hello.address"], 6)
        for _, name in ipairs({ "challenge", "echo", "tag" }) do at:add(tree, I["hello." .. name], 16) end
        return tvb:len()
    end

    local hops, index = at:number(tree, I.hops, 1), at:number(tree, I.index, 1)
    at:add(tree, I.path_id, 16)
    dissect_hops(at, tree, hops, form == FULL)
    at:add(tree, I.counter, 8)
    local kind, error_hop = at:number(tree, I.payload_type, 1), at:number(tree, I.error_hop, 1)
    local payload_len = at:number(tree, I.payload_len, 2)
    local summary = ("%s form, hop %d of %d"):format(forms[form], index, hops)
    tree:append_text(", " .. summary):set_len(math.min(at.at, tvb:len()))
    pinfo.cols.info = summary .. ", " .. (payload_types[kind] or "type " .. kind)

    if kind == IPV4 or kind == IPV6 then
        hand_to_ip(at:peek(payload_len), pinfo, root)
        return tvb:len()
    elseif kind == SPRAYED and payload_len > 8 then
        at:add(tree, I["spray.stream"], 4)
        at:add(tree, I["spray.number"], 4)
        hand_to_ip(at:peek(payload_len - 8), pinfo, root)
        return tvb:len()
    elseif kind == ERROR then
        at:add(tree, I["error.hash"], HASH_LEN)
        local code = at:number(tree, I["error.code"], 1)
        if code == TOO_BIG then at:add(tree, I["error.mtu"], 2) end
        if code == NO_KEY or code == HAS_KEY then at:add(tree, I.key_id, KEY_ID_LEN) end
        if code == OFFER or code == OFFER_WITHOUT_AES then at:add(tree, I["handshake.ephemeral"], 32) end
        if code == STALE then at:add(tree, I["error.floor"], 8) end
        pinfo.cols.info = ("%s, %s from hop %d"):format(summary, codes[code] or "error " .. code, error_hop)
    elseif kind == SEALED and payload_len > 32 then
        at:add(tree, I.key_id, KEY_ID_LEN)
        at:add(tree, I["sealed.tag"], 16)
        at:add(tree, I["sealed.ciphertext"], payload_len - 32)
    elseif kind == HANDSHAKE and payload_len >= 49 then
        local hop, message = at:number(tree, I["handshake.hop"], 1), at:number(tree, I["handshake.message"], 1)
        if message == DELIVERY or message == CHECK then at:add(tree, I.key_id, KEY_ID_LEN) end
        if message == REQUEST or message == DELIVERY then
            at:add(tree, I["handshake.session"], 8)
            at:add(tree, I["handshake.generation"], 4)
            at:add(tree, I["handshake.attempt"], 4)
        end
        if message == DELIVERY then at:add(tree, I["handshake.ephemeral"], 32) end
        pinfo.cols.info = ("%s, handshake %s for hop %d"):format(summary, handshakes[message] or "message", hop)
    elseif kind == PROBE and payload_len == 1 then
        at:add(tree, I["probe.hop"], 1)
    elseif kind == SEGMENT or kind == CONTROL then
        at:add(tree, I["segment.id"], 4)
        at:add(tree, I["segment.offset"], 2)
        at:add(tree, I["segment.total"], 2)
    end
    local rest = at:peek(len - at.at)
    if rest then data:call(rest:tvb(), pinfo, root) end
    return tvb:len()
end

--- The attributes of each rule that has been seen in full, by its digest. Each has a name and a length.
local attributes_by_digest = {}

function rbf.init() attributes_by_digest = {} end

---@param at Cursor over a rule's bytecode
---@return table[]
local function declared_attributes(at)
    local function byte()
        local range = at:take(1)
        return range and range:uint() or 0
    end
    local first = byte()
    local attributes = { { name = "state", len = first >= 128 and 16 or 8 } }
    for _ = 1, first % 128 do
        local kind = byte()
        local range = at:take(kind <= 8 and kind or ({ [0x10] = 4, [0x11] = 16 })[kind] or byte())
        if range and (kind == 0x20 or kind == 0x21) then
            attributes[#attributes + 1] = { name = range:string(), len = kind == 0x21 and 16 or 8 }
        end
    end
    return attributes
end

---@param range TvbRange of 8 or 16 bytes
---@return string
local function attribute_value(range)
    if range:len() == 8 then return tostring(range:uint64()) end
    local digits = range:bytes():tohex()
    if digits:find("^0+$") then return "0" end
    return address(digits:find("^" .. ("0"):rep(20) .. "FFFF") and range(12, 4) or range)
end

---@param at Cursor over a signed rule alone
---@param tree TreeItem
---@return TvbRange? bytecode
local function dissect_rule(at, tree)
    at:take(2)
    at:add(tree, R["rule.certifier"], 16)
    at:add(tree, R["rule.owner"], 16)
    at:add(tree, R["rule.index"], 4)
    at:millis(tree, R["rule.issued"])
    at:millis(tree, R["rule.expires"])
    local count = at:take(1)
    for _ = 1, count and math.min(count:uint(), 4) or 0 do
        local head = at:take(2)
        local range = head and at:take(head(0, 1):uint() == 4 and 4 or 16)
        if range then tree:add(R["rule.prefix"], range, address(range) .. "/" .. head(1, 1):uint()) end
    end
    local bytecode = at:add(tree, R["rule.bytecode"], math.max(0, at.tvb:len() - at.at - SIGNATURE_LEN))
    at:add(tree, R["rule.signature"], SIGNATURE_LEN)
    return bytecode
end

---@param at Cursor
---@param parent TreeItem
---@param label string
---@return boolean is_full
local function dissect_section(at, parent, label)
    local start, tree = at.at, at:branch(parent, 20, label)
    local digest = at:add(tree, R.digest, 16)
    local attributes_len, rule_len = at:number(tree, R.attributes_len, 2), at:number(tree, R.rule_len, 2)
    local values = at:add(tree, R.attributes, attributes_len)
    local rule, key = at:take(rule_len), digest and digest:bytes():tohex()
    local bytecode = rule and dissect_rule(cursor(rule:tvb()), tree)
    if bytecode then attributes_by_digest[key] = declared_attributes(cursor(bytecode:tvb())) end
    local offset = 0
    for _, it in ipairs(values and attributes_by_digest[key] or {}) do
        if offset + it.len > values:len() then break end
        tree:add(R.attribute, values(offset, it.len), it.name .. "=" .. attribute_value(values(offset, it.len)))
        offset = offset + it.len
    end
    if at.at <= at.tvb:len() then tree:set_len(at.at - start) end
    return rule_len > 0
end

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@return integer
function rbf.dissector(tvb, pinfo, root)
    -- Other experiments share this protocol number.
    if tvb:len() < 12 or tvb(0, 1):uint() ~= 1 or tvb(1, 1):uint() > 15 or tvb(3, 1):uint() ~= 0 then return 0 end
    local at, tree = cursor(tvb), root:add(rbf, tvb())
    pinfo.cols.protocol = "RBF"
    at:add(tree, R.version, 1)
    local flags = at:take(1)
    local flag_tree = tree:add(R.flags, flags)
    for _, name in ipairs({ "source_rule", "source_done", "return_rule", "locator" }) do
        flag_tree:add(R["flags." .. name], flags)
    end
    at:add(tree, R.protocol, 1)
    at:take(1)
    at:add(tree, R.label, 4)
    at:add(tree, R.src_port, 2)
    at:add(tree, R.dst_port, 2)
    local form = dissect_section(at, tree, "Destination rule") and "full form" or "cached form"
    if flags:bitfield(7) == 1 then dissect_section(at, tree, "Source rule") end
    if flags:bitfield(5) == 1 then dissect_section(at, tree, "Return rule") end
    local locator = flags:bitfield(4) == 1 and at:take(tostring(pinfo.net_src):find(":") and 16 or 4)
    if locator then tree:add(R.locator, locator, address(locator)) end
    tree:append_text(", " .. form):set_len(math.min(at.at, tvb:len()))
    pinfo.cols.info = form

    local left = tvb:reported_len() - at.at
    local sender = (left == 4 or left == 16) and at:take(left)
    if sender then
        tree:add(R.sender, sender, address(sender))
        pinfo.cols.info = "Introduction"
    elseif left < 0 then
        tree:add_proto_expert_info(bad_rbf)
    else
        hand_to_ip(at:peek(left), pinfo, root)
    end
    return tvb:len()
end

---@param at Cursor
---@param tree TreeItem
---@param field ProtoField
---@return string
local function dissect_name(at, tree, field)
    local len = at:take(2)
    local range = len and at:take(len:uint())
    if not range then return "" end
    tree:add(field, range, range:string(ENC_UTF_8))
    return range:string(ENC_UTF_8)
end

---@param at Cursor
---@return boolean
local function has_option(at)
    local flag = at:take(1)
    return flag ~= nil and flag:uint() == 1
end

---@param at Cursor
---@param tree TreeItem
local function dissect_conversation(at, tree)
    at:add(tree, P.protocol, 1)
    at:add(tree, P.src_port, 2)
    at:add(tree, P.dst_port, 2)
end

---@param at Cursor
---@param parent TreeItem
local function dissect_filter(at, parent)
    local tree, scope, ranges = at:branch(parent, 17, "Filter"), at:take(16), {}
    if not scope then return end
    for place, name in ipairs({ "protocol", "src_port", "dst_port", "locally_initiated" }) do
        ranges[place] = name .. " " .. scope(4 * place - 4, 2):uint() .. "-" .. scope(4 * place - 2, 2):uint()
    end
    tree:add(P.scope, scope, table.concat(ranges, ", "))
    if at:number(tree, P.action, 1) == 1 then
        at:add(tree, P.limit, 2)
        at:add(tree, P.rate, 8)
    end
end

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@return integer
function police.dissector(tvb, pinfo, root)
    if tvb:len() >= ENVELOPE_HEAD_LEN + 20 and tvb(0, 1):uint() == ENVELOPE then
        local at, tree = cursor(tvb), root:add(police, tvb(0, ENVELOPE_HEAD_LEN)):append_text(", envelope")
        at:add(tree, P.version, 1)
        at:add(tree, P.tag, POLICE_TAG_LEN)
        at:add(tree, P["envelope.time"], 4)
        at:add(tree, P["envelope.stream"], 7)
        at:add(tree, P["envelope.counter"], 8)
        hand_to_ip(at:peek(tvb:len() - at.at), pinfo, root)
        return tvb:len()
    end
    -- Other experiments share this protocol number too.
    if tvb:len() < 10 or tvb(0, 1):uint() ~= 1 or not messages[tvb(9, 1):uint()] then return 0 end
    local at, tree = cursor(tvb), root:add(police, tvb())
    pinfo.cols.protocol = "Police"
    at:add(tree, P.version, 1)
    local time = at:take(8)
    tree:add(P.time, time, NSTime.new((time:uint64() / 1e9):tonumber(), (time:uint64() % 1e9):tonumber()))
    local kind = at:number(tree, P.message, 1)
    local info = messages[kind]
    if kind == QUERY then
        dissect_conversation(at, tree)
    else
        info = info .. ", group " .. dissect_name(at, tree, P.group)
        at:add(tree, P.serial, 8)
    end
    if kind == SOURCE and has_option(at) then
        dissect_conversation(at, tree)
        at:add(tree, P.begun_here, 1)
        at:add(tree, P.presumed, 1)
        if has_option(at) then dissect_name(at, tree, P.answers) end
    elseif kind == ACTION then
        for _ = 1, math.min(at:number(tree, P.filters, 2), 32) do dissect_filter(at, tree) end
    end
    at:add(tree, P.tag, POLICE_TAG_LEN)
    pinfo.cols.info = info
    return tvb:len()
end

DissectorTable.get("ip.proto"):add(POLICE_PROTOCOL, police)
DissectorTable.get("ethertype"):add(ICING_ETHER_TYPE, icing)
DissectorTable.get("ip.proto"):add(RBF_PROTOCOL, rbf)

-- A UDP port can have any number, so only an exact fit shows ICING. Its usual numbers are AFS's and others' in
-- Wireshark, so those are claimed, and what does not fit is handed back.
local udp_ports = DissectorTable.get("udp.port")

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@return boolean
local function try_udp(tvb, pinfo, root)
    return icing_len(tvb) == tvb:reported_len() and icing.dissector(tvb, pinfo, root) > 0
end

icing:register_heuristic("udp", try_udp)
udp_ports:add_for_decode_as(icing)

local overlay, displaced = Proto("icing_udp", "ICING over UDP"), {}

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@return integer
function overlay.dissector(tvb, pinfo, root)
    if try_udp(tvb, pinfo, root) then return tvb:len() end
    return (displaced[pinfo.match_uint] or data):call(tvb, pinfo, root)
end

for port = 7000, 7250 do
    displaced[port] = udp_ports:get_dissector(port)
    if displaced[port] then udp_ports:add(port, overlay) end
end
