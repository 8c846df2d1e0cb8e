import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { KafkaPushWorker, PushWorker, SocleEventBusModule } from 'socle-eventbus';
import { EventBusTestKit } from 'socle-eventbus/testing';
import { afterTest } from '../support/apps.js';
import { setEnvironment, startKit } from './kit-app.js';

@Injectable()
class Failing {
  @PushWorker('*.created')
  handle() {
    throw new Error('no');
  }
}

async function attemptsOn({ kit, bus }, channel = 'orders.created') {
  await bus.publish(channel, {});
  await kit.idle();
  return (await kit.deadLettered(channel))[0].attempts;
}

function kafkaWorker(config, processEvent = undefined) {
  @Injectable()
  class Legacy extends KafkaPushWorker {
    constructor() {
      super({ groupId: 'billing', ...config });
    }
  }
  if (processEvent) Legacy.prototype.processEvent = processEvent;
  return Legacy;
}

describe('the test kit keeps the retry default of production', () => {
  it.each([
    ['memory', 1],
    ['redis', 1],
    ['redis-streams', 4],
    ['kafka', 4],
    ['kinesis', 4],
  ])('on %s: %i attempt(s)', async (mode, attempts) => {
    expect(await attemptsOn(await startKit({ mode }, [Failing]))).toBe(attempts);
  });

  it('for each route', async () => {
    const engines = [
      { name: 'local', type: 'memory' },
      { name: 'log', type: 'kafka' },
    ];
    const started = await startKit({ engines, routing: [{ topics: ['orders.*'], engine: 'log' }] }, [
      Failing,
    ]);

    expect([await attemptsOn(started), await attemptsOn(started, 'users.created')]).toEqual([4, 1]);
    expect(started.bus.engineFor('orders.created')).toBe('log');
  });

  it('for a custom engine, which is taken as durable if it cannot be made', async () => {
    const engineTypes = {
      radio: () => ({ capabilities: { durable: false } }),
      unset() {
        throw new Error('url is missing');
      },
    };

    expect(await attemptsOn(await startKit({ mode: 'radio', engineTypes }, [Failing]))).toBe(1);
    expect(await attemptsOn(await startKit({ mode: 'unset', engineTypes }, [Failing]))).toBe(4);
  });

  it('for the mode in overrides', async () => {
    const options = {
      engines: [{ name: 'local', type: 'memory' }],
      routing: [{ topics: ['*'], engine: 'local' }],
    };

    expect(await attemptsOn(await startKit(options, [Failing], { overrides: { mode: 'kafka' } }))).toBe(4);
  });

  it('for the mode in the environment, even one that switches the bus off', async () => {
    setEnvironment({ EVENTBUS_MODE: 'kafka', EVENTBUS_ENABLED: 'false', EVENTBUS_CONSUME: 'false' });

    expect(await attemptsOn(await startKit({}, [Failing]))).toBe(4);
  });
});

describe('the test kit', () => {
  it('connects to nothing that the options or the environment name', async () => {
    const contacts = [];
    const server = createServer((socket) => contacts.push('tcp') && socket.destroy()).listen(0, '127.0.0.1');
    const agent = createSocket('udp4', (message) => contacts.push(String(message))).bind(0, '127.0.0.1');
    await Promise.all([once(server, 'listening'), once(agent, 'listening')]);
    afterTest(() => Promise.all([once(server.close(), 'close'), once(agent.close(), 'close')]));
    const address = `127.0.0.1:${server.address().port}`;
    setEnvironment({ KAFKA_BROKERS: address, REDIS_URL: `redis://${address}` });
    @Injectable()
    class Audit {
      @PushWorker('>', { dedupe: { store: 'redis' } })
      write() {}
    }
    const credentials = { accessKeyId: 'test', secretAccessKey: 'test' };
    const options = {
      logger: false,
      engines: ['kafka', 'redis', 'redis-streams', 'kinesis'].map((type) => ({ name: type, type })),
      routing: ['redis', 'redis-streams', 'kinesis'].map((engine) => ({ topics: [engine], engine })),
      kinesis: { region: 'us-east-1', streamName: 'events', endpoint: `http://${address}`, credentials },
      statsd: { host: '127.0.0.1', port: agent.address().port },
    };
    const module = SocleEventBusModule.forRootAsync({ useFactory: async () => options });
    const { kit, bus, app } = await startKit(module, [Audit, kafkaWorker({ topics: ['old'] }, () => {})]);

    for (const { name } of options.engines) await bus.publish(name, {});
    await kit.idle();
    expect(bus.isHealthy()).toBe(true);
    await app.close();
    // Loopback keeps order, so whatever the app sent is in by the time this is.
    agent.send('last', agent.address().port, '127.0.0.1');
    await once(agent, 'message');

    expect(kit.handled()).toHaveLength(4);
    expect(contacts).toEqual(['last']);
  });

  it('starts when the settings of a broker are missing from the test environment', async () => {
    const { bus } = await startKit({ mode: 'kafka', kafka: { brokers: [undefined] } }, [Failing]);

    expect(bus.isHealthy()).toBe(true);
  });

  it.each([
    [404, undefined, {}],
    [404, '', {}],
    [200, 'secret', {}],
    [200, undefined, { EVENTBUS_ADMIN_TOKEN: 'secret' }],
  ])('answers %i on the admin API, given the token %p and the variables %j', async (status, token, env) => {
    setEnvironment(env);
    const imports = [SocleEventBusModule.forRoot({ logger: false, admin: { token } })];
    const module = await new EventBusTestKit().install(Test.createTestingModule({ imports })).compile();
    const app = module.createNestApplication({ logger: false, forceCloseConnections: true });
    afterTest(() => app.close());
    await app.listen(0, '127.0.0.1');

    const headers = { authorization: 'Bearer secret' };
    const reply = await fetch(`${await app.getUrl()}/admin/eventbus/stats`, { headers });

    expect(reply.status).toBe(status);
  });

  it.each(['memory', 'redis', 'kafka'])('takes a startFrom date on %s', async (mode) => {
    @Injectable()
    class Replay {
      @PushWorker('a', { startFrom: new Date('2020-01-01T00:00:00Z') })
      handle() {}
    }
    const { kit, bus } = await startKit({ mode }, [Replay]);

    await bus.publish('a', 1);
    await kit.idle();

    expect(kit.handled()).toHaveLength(1);
  });

  it('replays for a late subscriber only if it asks, and gives a group each event once', async () => {
    const { kit, bus } = await startKit({ mode: 'kafka' });
    await bus.publish('a', 'old');
    bus.subscribe('a', () => {}, { name: 'earliest', startFrom: 'earliest' });
    for (const name of ['member 1', 'member 2']) bus.subscribe('a', () => {}, { name, group: 'g' });

    await bus.publish('a', 'new');
    await kit.idle();

    const notes = kit.handled().map(({ worker, event }) => `${worker}: ${event.payload}`);
    expect(notes.sort()).toEqual(['earliest: new', 'earliest: old', 'member 1: new']);
  });

  it('dedupes in memory in place of Redis, for each worker apart', async () => {
    @Injectable()
    class Twins {
      @PushWorker('a', { dedupe: { store: 'redis' } })
      first() {}
      @PushWorker('b', { dedupe: { store: 'redis' } })
      second() {}
    }
    const { kit, bus } = await startKit({}, [Twins]);

    for (const channel of ['a', 'a', 'b']) {
      await bus.publish(channel, {}, { id: 'same' });
      await kit.idle();
    }

    expect(kit.handled().map(({ worker }) => worker)).toEqual(['Twins.first', 'Twins.second']);
  });
});

describe('feedKafka', () => {
  it("puts a record through the worker's decoders", async () => {
    const seen = [];
    const worker = kafkaWorker({ topics: ['legacy'] }, (value, event) => void seen.push({ value, event }));
    const { kit } = await startKit({}, [worker]);

    await kit.feedKafka('legacy', {
      key: 'A-1',
      value: { total: 42 },
      headers: { origin: 'erp' },
      partition: 3,
    });
    await kit.feedKafka('legacy', { value: Buffer.from('[1]') });
    await kit.feedKafka('legacy', { key: 'A-1', value: null });
    await kit.idle();

    expect(seen.map(({ value }) => value)).toEqual([{ total: 42 }, [1], null]);
    expect(seen[0].event).toMatchObject({ topic: 'legacy', key: 'A-1', partition: 3, offset: '0' });
    expect(String(seen[0].event.headers.origin)).toBe('erp');
    expect(kit.handled()).toHaveLength(3);
  });

  it('retries as on Kafka, and makes a dead letter of bytes that cannot be decoded', async () => {
    const worker = kafkaWorker({ topics: /^legacy-/ }, () => Promise.reject(new Error('no')));
    const { kit } = await startKit({}, [worker]);

    await kit.feedKafka('legacy-eu', { value: '{not json' });
    await kit.feedKafka('legacy-us', { value: {} });
    await kit.idle();

    expect(await kit.deadLettered()).toMatchObject([
      { reason: 'undecodable' },
      { reason: 'failed', attempts: 4 },
    ]);
  });

  it.each(['memory', 'kafka'])('reaches the channel of forwardTo on %s', async (mode) => {
    const { kit, bus } = await startKit({ mode }, [
      kafkaWorker({ topics: ['legacy'], forwardTo: 'orders.created' }),
    ]);
    bus.subscribe('orders.*', () => {});

    await kit.feedKafka('legacy', { value: { id: 1 } });
    await kit.idle();

    expect(kit.handled('orders.*')).toMatchObject([{ event: { payload: { id: 1 } } }]);
  });

  it('refuses a topic that no worker reads, and a record with no value', async () => {
    const { kit } = await startKit({}, [kafkaWorker({ topics: ['legacy'] }, () => {})]);

    await expect(kit.feedKafka('legacy-', { value: 1 })).rejects.toMatchObject({
      code: 'WORKER_NOT_FOUND',
      message: expect.stringContaining('are: legacy'),
    });
    await expect(kit.feedKafka('legacy', {})).rejects.toMatchObject({ code: 'INVALID_OPTION' });
  });
});
