import ipaddr from 'ipaddr.js';
import { invalidOption } from '../../support/validate.js';

/** Providers commonly give one customer a /56, and the customer may use any address in it. */
const DEFAULT_IPV6_SUBNET = 56;
/** Longer than any address with a zone and a port. */
const MAX_ADDRESS_LENGTH = 80;
const UNKNOWN_CLIENT = 'unknown';

const OCTET = '(?:25[0-5]|2[0-4]\\d|1\\d\\d|[1-9]?\\d)';
const USUAL_IPV4 = new RegExp(`^(?:::ffff:)?((?:${OCTET}\\.){3}${OCTET})(?::\\d{1,5})?$`);
const BRACKETED = /^\[(.+)\](?::\d{1,5})?$/;

/** Checks the `ipv6Subnet` option, and gives its default. */
export function parseIpv6Subnet(value: unknown = DEFAULT_IPV6_SUBNET): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= 1 && value <= 128) {
    return value;
  }
  throw invalidOption('ipv6Subnet', value, 'a prefix length from 1 to 128');
}

/**
 * One key for all the ways in which a client's address can be written: `203.0.113.7`, or
 * `2001:db8:0:100::/56`. Whatever is not an address shares one key, so it earns no fresh budget.
 */
export function clientKey(address: string | undefined, ipv6Subnet = DEFAULT_IPV6_SUBNET): string {
  if (address === undefined || address.length > MAX_ADDRESS_LENGTH) return UNKNOWN_CLIENT;
  const usual = USUAL_IPV4.exec(address)?.[1];
  if (usual !== undefined) return usual;

  const [host = ''] = (BRACKETED.exec(address)?.[1] ?? address).split('%');
  if (!ipaddr.IPv6.isValid(host)) return UNKNOWN_CLIENT;
  const parsed = ipaddr.IPv6.parse(host);
  if (parsed.isIPv4MappedAddress()) return parsed.toIPv4Address().toString();
  const network = ipaddr.IPv6.networkAddressFromCIDR(`${host}/${ipv6Subnet}`);
  return `${network.toRFC5952String()}/${ipv6Subnet}`;
}
