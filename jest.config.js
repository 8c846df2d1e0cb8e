const common = {
  testEnvironment: 'node',
  transform: { '\\.[jt]s$': '@swc/jest' },
  // Nest 12 and its Fastify router are ESM only, and Jest runs CommonJS.
  transformIgnorePatterns: ['/node_modules/(?!@nestjs/|@fastify/middie/|path-to-regexp/)'],
  moduleNameMapper: {
    '^socle-eventbus$': '<rootDir>/libs/eventbus/src/index.ts',
    '^socle-eventbus/testing$': '<rootDir>/libs/eventbus/src/testing/index.ts',
  },
  resolver: '<rootDir>/test/support/jest-resolver.js',
  setupFiles: ['<rootDir>/test/support/jest-setup.ts'],
  modulePathIgnorePatterns: ['<rootDir>/(dist|build|\\.cache)/'],
};

/** `*.broker.spec.ts` needs Kafka or Redis. They are started only when such a suite is among those run. */
module.exports = {
  testTimeout: 60_000,
  projects: [
    {
      ...common,
      displayName: 'local',
      testMatch: ['<rootDir>/{libs,src,test,bench}/**/*.spec.ts'],
      testPathIgnorePatterns: ['/node_modules/', '\\.broker\\.spec\\.ts$'],
    },
    {
      ...common,
      displayName: 'brokers',
      testMatch: ['<rootDir>/{libs,src,test,bench}/**/*.broker.spec.ts'],
      globalSetup: '<rootDir>/test/support/jest-start-brokers.js',
      globalTeardown: '<rootDir>/test/support/jest-stop-brokers.js',
    },
  ],
};
