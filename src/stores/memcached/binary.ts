import {
  bareReply,
  type Content,
  GREETING_ID,
  MAX_BODY_BYTES,
  type Protocol,
  type Reply,
} from './protocol.js';

const REQUEST_MAGIC = 0x80;
const REPLY_MAGIC = 0x81;
const HEADER_BYTES = 24;
/** Where each field of the header starts. */
const AT = { opcode: 1, keyLength: 2, extrasLength: 4, status: 6, bodyLength: 8, id: 12, cas: 16 };
const OPCODE = { get: 0x00, set: 0x01, add: 0x02, delete: 0x04, noOp: 0x0a, logIn: 0x21 };
const STATUS: Record<number, Reply['status']> = {
  0: 'ok',
  1: 'unmet',
  2: 'unmet',
  3: 'tooLarge',
  5: 'unmet',
  32: 'forbidden',
};

/** memcached's binary protocol. It is deprecated, but the only one with SASL. */
export const binary: Protocol = {
  greeting({ username, password }) {
    if (!username) return frame(OPCODE.noOp, GREETING_ID, '');
    const text = `\0${username}\0${password}`;
    return frame(OPCODE.logIn, GREETING_ID, 'PLAIN', { text, bytes: Buffer.byteLength(text) });
  },

  accepts: ({ status }) => status !== 'garbled',

  encode({ type, key, cas, content }, id) {
    const bytes = frame(OPCODE[type], id, key, content, content ? 8 : 0);
    if (cas !== undefined) bytes.writeBigUInt64BE(BigInt(cas), AT.cas);
    if (content) {
      bytes.writeUInt32BE(content.flags, HEADER_BYTES);
      bytes.writeUInt32BE(content.expiry, HEADER_BYTES + 4);
    }
    return bytes;
  },

  decode(bytes, at) {
    if (bytes[at] !== REPLY_MAGIC) return bareReply('garbled', '', 0);
    if (at + HEADER_BYTES > bytes.length) return HEADER_BYTES;
    const bodyLength = bytes.readUInt32BE(at + AT.bodyLength);
    const extrasLength = bytes.readUInt8(at + AT.extrasLength);
    const skipped = extrasLength + bytes.readUInt16BE(at + AT.keyLength);
    if (bodyLength > MAX_BODY_BYTES || skipped > bodyLength) return bareReply('garbled', '', 0);
    const size = HEADER_BYTES + bodyLength;
    if (at + size > bytes.length) return size;
    return {
      status: STATUS[bytes.readUInt16BE(at + AT.status)] ?? 'failed',
      id: bytes.readUInt32BE(at + AT.id),
      text: bytes.toString('utf8', at + HEADER_BYTES + skipped, at + size),
      cas: String(bytes.readBigUInt64BE(at + AT.cas)),
      flags: extrasLength >= 4 ? bytes.readUInt32BE(at + HEADER_BYTES) : 0,
      size,
    };
  },
};

/** A request whose CAS number and extras are zeros. */
function frame(
  opcode: number,
  id: number,
  key: string,
  value?: Pick<Content, 'text' | 'bytes'>,
  extrasLength = 0,
): Buffer {
  const keyAt = HEADER_BYTES + extrasLength;
  const bytes = Buffer.allocUnsafe(keyAt + key.length + (value?.bytes ?? 0)).fill(0, 0, keyAt);
  bytes[0] = REQUEST_MAGIC;
  bytes[AT.opcode] = opcode;
  bytes[AT.extrasLength] = extrasLength;
  bytes.writeUInt16BE(key.length, AT.keyLength);
  bytes.writeUInt32BE(bytes.length - HEADER_BYTES, AT.bodyLength);
  bytes.writeUInt32BE(id, AT.id);
  bytes.write(key, keyAt, 'latin1');
  if (value) bytes.write(value.text, keyAt + key.length);
  return bytes;
}
