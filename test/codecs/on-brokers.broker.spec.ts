import { once } from 'node:events';
import { CloudEvent, Kafka as CloudEventsOnKafka } from 'cloudevents';
import { Redis } from 'ioredis';
import { Kafka, logLevel, Partitioners } from 'kafkajs';
import { afterTest, startBus } from '../support/apps.js';
import { describeKafka, describeRedis, kafkaBrokers, redisUrl } from '../support/brokers/suites.js';
import { coded } from '../support/errors.js';
import { unique, waitFor } from '../support/wait.js';
import { FULL_EVENT, overTheWire } from './support.js';

/** Sends a payload's bytes as they are, as a foreign publisher would. */
const RAW = { encode: ({ payload }) => ({ body: payload }), decode: () => undefined };

async function listen(bus, pattern, options = {}) {
  const events = [];
  await bus.subscribe(pattern, (event) => void events.push(event), options).ready;
  return events;
}

function itCarriesEvents(optionsFor, codecs, { isDurable }) {
  async function setUp(codec) {
    const name = unique('codec');
    const start = (chosen) => startBus({ ...optionsFor(name), codec: chosen });
    const bus = await start(codec);
    const events = await listen(bus, `${name}.>`, { name, ...(isDurable && { group: name }) });
    const letters = async () => (await bus.deadLetters.list()).filter(({ worker }) => worker === name);
    return { bus, start, events, letters, channel: `${name}.created` };
  }

  it.each(codecs)('carries a whole event with the %s codec', async (codec) => {
    const { bus, events, channel } = await setUp(codec);
    const { id, source, payload, metadata, key, tenant } = FULL_EVENT;
    await bus.publish(channel, payload, { id, source, metadata, key, tenant, ttlMs: 600_000 });
    await waitFor(() => events.length === 1);
    await bus.publish(channel, undefined);
    await waitFor(() => events.length === 2);

    const { timestamp } = events[0];
    expect(events[0]).toEqual({ ...FULL_EVENT, channel, timestamp, expiresAt: timestamp + 600_000 });
    expect([events[1].payload, events[1].key]).toEqual([undefined, undefined]);
  });

  it('makes dead letters of foreign bytes, and goes on', async () => {
    const { start, events, letters, channel } = await setUp('socle');
    const foreign = await start(RAW);
    const bad = [Buffer.of(0xff, 0, 0xfe), Buffer.from('{"channel":'), Buffer.from('{"channel":7}')];
    const good = `\ufeff{"channel":"${channel}","timestamp":1757194397.123000000,"payload":"ok"}`;
    for (const body of [...bad, good]) await foreign.publish(channel, body, { key: 'k' });
    await waitFor(async () => events.length === 1 && (await letters()).length === 3, { intervalMs: 100 });

    expect(events).toMatchObject([{ payload: 'ok', timestamp: 1757194397123 }]);
    expect((await letters()).map(({ reason, event }) => [reason, event.payload])).toEqual(
      expect.arrayContaining(bad.map((bytes) => ['undecodable', bytes])),
    );
  });

  it("outlives a user's codec that gives partial and wrong results", async () => {
    const { bus, events, letters, channel } = await setUp({
      encode: ({ payload }) => (payload === 'no body' ? {} : { body: JSON.stringify(payload) }),
      decode: ({ body }) =>
        String(body) === '"late"' ? Promise.reject(new Error('late')) : JSON.parse(body),
    });
    await expect(bus.publish(channel, 'no body')).rejects.toEqual(coded('INVALID_PAYLOAD', '{ body }'));
    for (const payload of [null, 'late', { channel, metadata: 1 }, { channel, payload: 'partial' }])
      await bus.publish(channel, payload, { key: 'k' });
    await waitFor(() => events.length === 1);

    expect(events[0]).toMatchObject({ id: expect.any(String), payload: 'partial', metadata: {} });
    await waitFor(async () => (await letters()).length === 3, { intervalMs: 100 });
  });
}

describeRedis('codecs on Redis Streams', () => {
  const options = (prefix) => ({ mode: 'redis-streams', redis: { url: redisUrl, prefix } });
  itCarriesEvents(options, ['socle', 'cloudevents', 'modular'], { isDurable: true });
});

describeRedis('codecs on Redis pub/sub', () => {
  const options = (prefix) => ({ mode: 'redis', redis: { url: redisUrl, prefix } });
  itCarriesEvents(options, ['cloudevents'], { isDurable: false });

  it.each([
    ['Java Socle', {}, 'socle:eventbus', 'channel'],
    ['the Go module', { codec: 'modular', redis: { prefix: '' } }, '', 'topic'],
  ])('talks to %s with the documented settings', async (_, settings, prefix, field) => {
    const channel = `${unique('codec')}.created`;
    const bus = await startBus({ mode: 'redis', ...settings, redis: { url: redisUrl, ...settings.redis } });
    const [theirPublisher, theirSubscriber] = [new Redis(redisUrl), new Redis(redisUrl)];
    afterTest(() => Promise.all([theirPublisher.quit(), theirSubscriber.quit()]));
    await theirSubscriber.subscribe(prefix + channel);
    const [[, body]] = await Promise.all([once(theirSubscriber, 'message'), bus.publish(channel, 'ours')]);
    expect(JSON.parse(body)).toMatchObject({ [field]: channel, payload: 'ours' });

    const events = await listen(bus, channel);
    await theirPublisher.publish(prefix + channel, JSON.stringify({ [field]: channel, payload: 'theirs' }));
    await waitFor(() => events.length === 1);
    expect(events[0].payload).toBe('theirs');
  });
});

describeKafka('codecs on Kafka', () => {
  const options = (name) => ({
    service: name,
    mode: 'kafka',
    kafka: { brokers: kafkaBrokers, partitions: 1 },
  });
  itCarriesEvents(options, ['cloudevents-binary'], { isDurable: true });

  it("reads the SDK's binary mode from a topic named as the Go module names it", async () => {
    const type = `${unique('codec')}.created`;
    const kafka = { brokers: kafkaBrokers, partitions: 1, topicPrefix: '', topicFor: (channel) => channel };
    const events = await listen(await startBus({ mode: 'kafka', codec: 'cloudevents', kafka }), type);
    const producer = new Kafka({ brokers: kafkaBrokers, logLevel: logLevel.NOTHING }).producer({
      createPartitioner: Partitioners.DefaultPartitioner,
    });
    afterTest(() => producer.disconnect());
    await producer.connect();
    const event = new CloudEvent({
      id: 'e-9',
      source: '/shop',
      type,
      datacontenttype: 'text/plain',
      data: 'hi',
    });
    const { headers, body: value } = overTheWire(CloudEventsOnKafka.binary(event));
    await producer.send({ topic: type, messages: [{ key: 'k', headers, value }] });

    await waitFor(() => events.length === 1);
    expect(events[0]).toMatchObject({ id: 'e-9', source: '/shop', channel: type, payload: 'hi', key: 'k' });
  });
});
