import { inspect } from 'node:util';
import { connect } from 'amqplib';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { rabbitBus } from '../../../src/integrations/rabbitmq/index.js';
import { serverBusContract, startMember } from '../../buses/contract.js';
import { listen, openLink, uniqueName } from '../../stores/redis/harness.js';
import { until } from '../../support/async.js';
import { startRabbit } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';

const coded = (code, text = '') =>
  expect.objectContaining({ code, message: expect.stringContaining(text) });
const binary = (text) => `<<${[...Buffer.from(text)]}>>`;

// One broker serves all tests, since it takes seconds to start.
describeWith(['rabbitmq-server', 'epmd', 'erl_call', 'openssl'], 'rabbitBus', () => {
  let server;
  beforeAll(async () => {
    server = await startRabbit();
  });
  afterAll(() => server.stop());

  /** An Erlang list of the queues that buses have made for `exchange`. */
  const queuesOf = (exchange) =>
    `[Q || Q <- rabbit_amqqueue:list(), string:prefix(element(4, amqqueue:get_name(Q)), ${binary(exchange)}) =/= nomatch]`;
  const countQueues = async (exchange) =>
    Number(await server.evaluate(`length(${queuesOf(exchange)})`));

  /** A listener behind a link, and a bus for another process. */
  async function setUp() {
    const exchange = uniqueName();
    const link = await openLink(server.port);
    const bus = rabbitBus(`amqp://127.0.0.1:${link.port}`, { exchange });
    const heard = listen(bus);
    await heard.is('up');
    return { exchange, link, bus, heard, other: rabbitBus(server.url, { exchange }) };
  }

  async function expectOneGap({ heard, other }, error) {
    await until(() => heard.states.length >= 3);
    await other.publish('next');
    await until(() => heard.texts.includes('next'));
    expect([heard.states, heard.errors]).toEqual([['up', 'down', 'up'], [error]]);
  }

  async function operator() {
    const connection = await connect(server.url);
    onTestFinished(() => connection.close());
    return connection.createConfirmChannel();
  }

  async function addUser(password, [configure, write, read] = ['.*', '.*', '.*'], vhost = '/') {
    const user = uniqueName();
    const rights = [user, vhost, configure, write, read].map(binary);
    await server.evaluate(`
      rabbit_vhost:add(${binary(vhost)}, <<>>),
      ok = rabbit_auth_backend_internal:add_user(${binary(user)}, ${binary(password)}, <<>>),
      ok = rabbit_auth_backend_internal:set_permissions(${rights}, <<>>)`);
    return `amqp://${user}:${encodeURIComponent(password)}@127.0.0.1:${server.port}`;
  }

  it('leaves no queue behind a listener, a lone message or a killed process', async () => {
    const { exchange, heard, other } = await setUp();
    const member = startMember('rabbitmq', `127.0.0.1:${server.port}`, exchange);
    await member.says('ready');
    expect(await countQueues(exchange)).toBe(4);
    member.child.kill('SIGKILL');
    await heard.stop();
    await other.publish('late');
    await until(async () => (await countQueues(exchange)) === 0);
  });

  it('has a gap when its queues are deleted', async () => {
    const buses = await setUp();
    await server.evaluate(
      `[rabbit_amqqueue:delete(Q, false, false, <<>>) || Q <- ${queuesOf(buses.exchange)}]`,
    );
    await expectOneGap(buses, coded('TIER_UNAVAILABLE', 'queue was deleted'));
  });

  it.each([false, true])(
    'has a gap when its exchange is deleted (made again: %s)',
    async (again) => {
      const buses = await setUp();
      const channel = await operator();
      await channel.deleteExchange(buses.exchange);
      if (again) await channel.assertExchange(buses.exchange, 'direct');
      await expectOneGap(buses, coded('TIER_UNAVAILABLE', 'exchange'));
    },
  );

  it('has a gap when an operator closes its connection', async () => {
    const buses = await setUp();
    await server.evaluate('rabbit_networking:close_all_connections("maintenance")');
    await expectOneGap(buses, coded('TIER_UNAVAILABLE', 'maintenance'));
  });

  it.each([
    ['count', 10_500, 1],
    ['size', 240, 512 * 1024],
  ])(
    'bounds the queue of a frozen process by %s, and tells it of the gap',
    async (_, count, size) => {
      const exchange = uniqueName();
      const member = startMember('rabbitmq', `127.0.0.1:${server.port}`, exchange);
      await member.says('ready');
      member.child.kill('SIGSTOP');
      const channel = await operator();
      // The first ones are sent ahead, and do not count.
      for (let sent = 0; sent < count; sent++) {
        channel.publish(exchange, 'all', Buffer.alloc(sent < 200 ? 1 : size));
      }
      await channel.waitForConfirms();
      const ready = `[N || Q <- ${queuesOf(exchange)}, {_, N} <- rabbit_amqqueue:info(Q, [messages_ready])]`;
      expect(await server.evaluate(`lists:max(${ready})`)).toBe(size === 1 ? '10000' : '32');
      member.child.kill('SIGCONT');
      await member.says('down: TIER_OVERFLOW');
    },
  );

  it("has a gap when an operator's policy drops its messages", async () => {
    const buses = await setUp();
    const policy = '[{<<"max-length">>, 5}, {<<"overflow">>, <<"reject-publish">>}]';
    const name = binary(buses.exchange);
    await server.evaluate(
      `ok = rabbit_policy:set(<<"/">>, ${name}, ${name}, ${policy}, 0, <<"queues">>, <<>>)`,
    );
    const channel = await operator();
    buses.link.freeze();
    for (let sent = 0; sent < 220; sent++) channel.publish(buses.exchange, 'all', Buffer.from('m'));
    await channel.waitForConfirms();
    await buses.link.restore();
    await expectOneGap(buses, coded('TIER_OVERFLOW', 'missed messages'));
  });

  it('rejects a message that the broker does not confirm', async () => {
    const { exchange, bus, heard } = await setUp();
    const channel = await operator();
    const full = { exclusive: true, maxLength: 0, arguments: { 'x-overflow': 'reject-publish' } };
    await channel.bindQueue((await channel.assertQueue('', full)).queue, exchange, 'all');
    await expect(bus.publish('x')).rejects.toEqual(coded('TIER_REFUSED', exchange));
    expect(heard.states).toEqual(['up']);
  });

  it('waits out an alarm on the connection that it has, and can leave during one', async () => {
    const [staying, leaving] = [await setUp(), await setUp()];
    const alarm = '{resource_limit, disk, node()}';
    const clear = () => server.evaluate(`rabbit_alarm:clear_alarm(${alarm})`);
    onTestFinished(clear);
    await server.evaluate(`rabbit_alarm:set_alarm({${alarm}, []})`);
    const refused = coded('TIER_REFUSED', 'low on disk');
    await staying.heard.is('down');
    await expect(staying.bus.publish('x')).rejects.toEqual(refused);
    await leaving.heard.is('down');
    await leaving.heard.stop();
    await until(() => leaving.link.connections === 0);
    await expect(leaving.bus.publish('late')).rejects.toEqual(refused);
    await until(() => leaving.link.connections === 0);
    expect([staying.link.connections, await countQueues(staying.exchange)]).toEqual([1, 2]);
    await clear();
    await expectOneGap(staying, refused);
    await until(async () => (await countQueues(leaving.exchange)) === 0);
  });

  it('needs only the documented rights, and reads an escaped login and vhost', async () => {
    const url = await addUser('p@ß/#%', Array(3).fill('^tierkeep\\.invalidations'), 'a/b%20');
    const bus = rabbitBus(`${url}/a%2Fb%2520?heartbeat=30`);
    const heard = listen(bus);
    await bus.publish('mine');
    await until(() => heard.texts.length > 0);
    expect([heard.states, heard.texts]).toEqual([['up'], ['mine']]);
  });

  it.each([
    ['a wrong password', async () => (await addUser('x')).replace(':x@', ':secret@'), 'password'],
    ['a wrong vhost', async () => `${await addUser('secret')}/none`, 'vhost exists'],
    ['no right to configure', () => addUser('secret', ['^$', '.*', '.*']), 'Let the user'],
    ['no right to write', () => addUser('secret', ['.*', '^$', '.*']), 'Let the user'],
    ['no right to read', () => addUser('secret', ['.*', '.*', '^$']), 'Let the user'],
  ])('reports %s, and shows no password', async (_, address, advice) => {
    const bus = rabbitBus(await address());
    await expect(bus.publish('x')).rejects.toEqual(coded('TIER_FORBIDDEN', advice));
    const heard = listen(bus);
    await heard.is('down');
    expect(heard.errors).toEqual([coded('TIER_FORBIDDEN', advice)]);
    expect(inspect(heard.errors, { depth: null })).not.toContain('secret');
  });

  it('reports an exchange of another kind', async () => {
    const exchange = uniqueName();
    await (await operator()).assertExchange(exchange, 'fanout');
    await expect(rabbitBus(server.url, { exchange }).publish('x')).rejects.toEqual(
      coded('TIER_REFUSED', 'nothing else uses'),
    );
  });

  it('connects over TLS, to a broker that it can trust', async () => {
    const link = await openLink(server.tlsPort);
    const url = `amqps://127.0.0.1:${link.port}`;
    await expect(rabbitBus(url).publish('x')).rejects.toEqual(
      coded('TIER_UNAVAILABLE', 'certificate'),
    );
    const bus = rabbitBus(url, { tls: { ca: server.ca } });
    const heard = listen(bus);
    await bus.publish('private');
    await until(() => heard.texts.includes('private'));
    link.freeze();
    await heard.stop();
    await until(() => link.connections === 0);
  });

  serverBusContract('rabbitmq', () => server);
});
