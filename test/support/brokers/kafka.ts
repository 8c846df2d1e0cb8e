import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { waitFor } from '../wait.js';
import { CACHE, freePorts, isOnPath, run, startProcess, temporaryFolder } from './processes.js';

const VERSION = '4.4.0';
const JARS = join(CACHE, `kafka-${VERSION}`);
const ARTIFACTS = [
  ['org.apache.kafka', 'kafka_2.13', VERSION],
  ['org.apache.kafka', 'kafka-tools', VERSION],
  ['org.slf4j', 'slf4j-simple', '1.7.36'],
];

/** Fetches Apache Kafka with Maven, once. */
export async function installKafka() {
  if (!isOnPath('java')) throw new Error('Java 17 or later is not on PATH');
  if (existsSync(JARS)) return;
  if (!isOnPath('mvn')) throw new Error('Maven is not on PATH');
  mkdirSync(CACHE, { recursive: true });
  const work = mkdtempSync(join(CACHE, 'download-'));
  const dependencies = ARTIFACTS.map(
    ([group, name, version]) =>
      `<dependency><groupId>${group}</groupId><artifactId>${name}</artifactId><version>${version}</version></dependency>`,
  );
  writeFileSync(
    join(work, 'pom.xml'),
    `<project><modelVersion>4.0.0</modelVersion><groupId>socle</groupId><artifactId>kafka</artifactId><version>1</version><dependencies>${dependencies.join('')}</dependencies></project>`,
  );
  try {
    const goal = 'org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies';
    await run('mvn', ['-q', '-B', goal, '-DoutputDirectory=jars', '-DincludeScope=runtime'], { cwd: work });
    if (!existsSync(JARS)) renameSync(join(work, 'jars'), JARS);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}

function javaArguments({ logLevel = 'warn', fullJit = false } = {}) {
  const jit = fullJit ? [] : ['-XX:TieredStopAtLevel=1'];
  return [
    '-Xmx768m',
    '-XX:+UseSerialGC',
    ...jit,
    `-Dorg.slf4j.simpleLogger.defaultLogLevel=${logLevel}`,
    '-cp',
    join(JARS, '*'),
  ];
}

/** Runs one of Kafka's own tools, such as `ConsoleProducer`, and gives what it printed. */
export async function kafkaTool(name, args, input = '') {
  await installKafka();
  const tool = run('java', [...javaArguments(), `org.apache.kafka.tools.${name}`, ...args], {
    maxBuffer: 2 ** 28,
  });
  tool.child.stdin.end(input);
  return (await tool).stdout;
}

/**
 * Starts a KRaft cluster on free loopback ports. `configure` gets each node's properties and returns
 * those to add or change. `fullJit` starts slower and runs faster.
 */
export async function startKafka({
  nodes = 1,
  fullJit = false,
  configure = () => ({}),
  formatArgs = [],
} = {}) {
  await installKafka();
  const folder = temporaryFolder('kafka');
  const ports = await freePorts(nodes * 2);
  const ids = Array.from({ length: nodes }, (_, id) => id);
  const clusterId = randomBytes(16).toString('base64url');
  const fileOf = (id) => join(folder.path, `${id}.properties`);
  const running = [];

  const format = (id) => {
    const properties = {
      'process.roles': 'broker,controller',
      'node.id': id,
      'log.dirs': join(folder.path, String(id)),
      listeners: `PLAINTEXT://127.0.0.1:${ports[id]},CONTROLLER://127.0.0.1:${ports[nodes + id]}`,
      'controller.listener.names': 'CONTROLLER',
      'controller.quorum.voters': ids.map((each) => `${each}@127.0.0.1:${ports[nodes + each]}`).join(','),
      'auto.create.topics.enable': false,
      'group.initial.rebalance.delay.ms': 0,
      'group.min.session.timeout.ms': 1000,
      'offsets.topic.num.partitions': 3,
      'offsets.topic.replication.factor': nodes,
      'default.replication.factor': nodes,
      'min.insync.replicas': Math.min(nodes, 2),
      'transaction.state.log.num.partitions': 1,
      'transaction.state.log.replication.factor': nodes,
      'transaction.state.log.min.isr': 1,
      // So that leadership moves soon after a kill.
      ...(nodes > 1 && { 'broker.session.timeout.ms': 3000, 'broker.heartbeat.interval.ms': 500 }),
    };
    const lines = Object.entries({ ...properties, ...configure(properties) }).map((entry) => entry.join('='));
    writeFileSync(fileOf(id), lines.join('\n'));
    return run('java', [
      ...javaArguments(),
      'kafka.tools.StorageTool',
      'format',
      `--cluster-id=${clusterId}`,
      '-c',
      fileOf(id),
      ...formatArgs,
    ]);
  };
  const start = async (id) => {
    const announce = '-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info';
    const node = (running[id] = startProcess('java', [
      announce,
      ...javaArguments({ fullJit }),
      'kafka.Kafka',
      fileOf(id),
    ]));
    let hasStarted = false;
    node.child.stderr.on('data', () => (hasStarted ||= node.output().includes('Kafka Server started')));
    await waitFor(() => hasStarted || node.hasExited(), { timeoutMs: 180_000, intervalMs: 50 });
    if (!hasStarted) throw new Error(`Kafka did not start:\n${node.output()}`);
  };
  const stop = async () => {
    await Promise.all(running.map((node) => node.kill()));
    folder.remove();
  };

  try {
    await Promise.all(ids.map(format));
    await Promise.all(ids.map(start));
  } catch (error) {
    await stop();
    throw error;
  }
  return {
    brokers: ids.map((id) => `127.0.0.1:${ports[id]}`),
    kill: (id = 0, signal = 'SIGKILL') => running[id].kill(signal),
    restart: (id = 0) => start(id),
    stop,
  };
}
